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
          nuget install Microsoft.Windows.WDK.x64 -Version $env:WDK_VERSION -OutputDirectory $packages -ExcludeVersion -NonInteractive
          if ($LASTEXITCODE) { exit $LASTEXITCODE }
          $wdk = "$packages\Microsoft.Windows.WDK.x64\c"
          Add-Content $env:GITHUB_ENV @(
            "WDKContentRoot=$wdk"
            "WDKBinRoot=$wdk\bin"
            "WDKToolRoot=$wdk\tools"
            "WindowsSdkBinPath=$packages\Microsoft.Windows.SDK.CPP\c\bin"
          )
      - run: cargo make default --release --locked
      - run: cargo build --locked --profile host --package readaheadctl
      - name: Install with pnputil
        run: .\target\host\readaheadctl install
      - name: Run selftest and stress with KMDF's verifier on
        run: .\target\host\readaheadctl verify --kmdf-only
      - run: .\target\host\readaheadctl uninstall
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
