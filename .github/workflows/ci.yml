name: CI

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  linux:
    name: Simulator and Wine
    runs-on: ubuntu-24.04
    # Debian 12, as root, so that xtask can install what it needs.
    container: rust:1-bookworm
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # `cargo install --git` cannot fetch from a shallow clone.
          fetch-depth: 0
      - run: git config --global --add safe.directory '*'
      - run: rustup component add clippy rustfmt
      - run: bash .ci/run
      - name: An installed readaheadctl carries its drivers
        run: |
          cargo install --locked --git "file://$PWD" --root /tmp/installed readaheadctl
          /tmp/installed/bin/readaheadctl --sim pipe < README.md > /tmp/piped
          cmp README.md /tmp/piped

  windows:
    name: WDK build, install and KMDF's verifier
    # Hosted runners boot with test signing on. They cannot restart, so Driver Verifier is out.
    runs-on: windows-2025
    timeout-minutes: 60
    env:
      WDK_VERSION: 10.0.26100.6584
      Version_Number: 10.0.26100.0
    steps:
      - uses: actions/checkout@v4
      - uses: taiki-e/install-action@v2
        with:
          tool: cargo-make,rust-script
      - name: Install LLVM, for bindgen
        run: >-
          winget install --id LLVM.LLVM --version 17.0.6 --exact --force --silent
          --source winget --accept-source-agreements --disable-interactivity
      - name: Install the WDK
        run: |
          $packages = Join-Path $env:RUNNER_TEMP wdk
          foreach ($architecture in 'x64', 'ARM64') {
            nuget install "Microsoft.Windows.WDK.$architecture" -Version $env:WDK_VERSION -OutputDirectory $packages -ExcludeVersion -NonInteractive
            if ($LASTEXITCODE) { exit $LASTEXITCODE }
          }
          $wdk = "$packages\Microsoft.Windows.WDK.x64\c"
          # wdk-build adds only the architecture to WDKBinRoot and WDKToolRoot.
          $folders = @{
            WDKContentRoot = $wdk
            WDKBinRoot = "$wdk\bin\$env:Version_Number"
            WDKToolRoot = "$wdk\tools\$env:Version_Number"
            WindowsSdkBinPath = "$packages\Microsoft.Windows.SDK.CPP\c\bin"
          }
          foreach ($folder in $folders.GetEnumerator()) {
            if (-not (Test-Path $folder.Value)) { throw "$($folder.Value) is missing" }
            Add-Content $env:GITHUB_ENV "$($folder.Key)=$($folder.Value)"
          }
      - run: cargo make default --release --locked
      - run: cargo build --locked --profile host --package readaheadctl
      - name: Install with pnputil
        run: .\target\host\readaheadctl install
      - name: Run selftest and stress with KMDF's verifier on
        run: .\target\host\readaheadctl verify --kmdf-only
      - run: .\target\host\readaheadctl uninstall

      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - name: Run pyserial on the serial test device, without the filter and with it
        run: |
          $PSNativeCommandUseErrorActionPreference = $true
          python -m pip install pyserial==3.5
          .\target\host\readaheadctl install --port-name COM9
          .\target\host\readaheadctl detach COM9
          python .github/loopback.py COM9
          .\target\host\readaheadctl attach COM9
          python .github/loopback.py COM9
          .\target\host\readaheadctl status COM9
          .\target\host\readaheadctl uninstall

      - run: rustup target add aarch64-pc-windows-msvc
      - name: Build both drivers and the app for ARM64
        # The libraries come from the ARM64 package, and the tools still from the x64 one.
        run: |
          $PSNativeCommandUseErrorActionPreference = $true
          $env:WDKContentRoot = "$env:RUNNER_TEMP\wdk\Microsoft.Windows.WDK.ARM64\c"
          cargo make default --release --locked --target aarch64-pc-windows-msvc
          cargo build --locked --profile host --package readaheadctl --target aarch64-pc-windows-msvc

      - name: Collect the logs
        if: ${{ !cancelled() }}
        run: Copy-Item $env:SystemRoot\INF\setupapi.dev.log .
      - uses: actions/upload-artifact@v4
        if: ${{ !cancelled() }}
        with:
          name: windows
          path: |
            readahead-verify.txt
            setupapi.dev.log
            target/host/readaheadctl.exe
            target/release/*_package
            target/aarch64-pc-windows-msvc/host/readaheadctl.exe
            target/aarch64-pc-windows-msvc/release/*_package
