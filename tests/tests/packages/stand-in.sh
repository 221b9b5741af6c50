#!/bin/sh
# Stands in for the programs that wdk-build's makefile runs, by the name under which it is called.
# Each logs its command line and leaves the files that the next one expects.
set -eu
tool=$(basename "$0")
out=${WDK_BUILD_OUTPUT_DIRECTORY:-}
name=${CARGO_MAKE_CRATE_FS_NAME:-}

case "$tool ${1:-}" in
  "cargo make") exec cargo-make "$@" ;;
  "cargo install" | "rust-script --help" | "rust-script --version") exit 0 ;;
  "cargo build") ;;
  cargo\ *) exec "$REAL_CARGO" "$@" ;;
esac

if [ "$tool" != rust-script ]; then
  echo "$tool $*" >>"$LOG"
  case $tool in
    cargo) mkdir -p "$out" && touch "$out/$name.dll" "$out/$name.pdb" ;;
    makecert) touch "$out/WDRLocalTestCert.cer" ;;
    inf2cat) touch "$out/${name}_package/$name.cat" ;;
  esac
  exit 0
fi

# The makefile's Rust scripts compile on Windows only. Each is known by what it calls.
for argument; do
  case $argument in *.rs) script=$argument ;; esac
done
calls() { grep -q "$1" "$script"; }
forward() { printf '%s\n' "FORWARDING ARGS TO CARGO-MAKE:" "$@" "END OF FORWARDING ARGS TO CARGO-MAKE"; }
package() { mkdir -p "$out/${name}_package" && cp "$out/$1" "$out/${name}_package"; }
model=WDK_BUILD_METADATA-DRIVER_MODEL

if calls load_rust_driver_makefile; then
  mkdir -p "$CARGO_MAKE_WORKSPACE_WORKING_DIRECTORY/target"
  ln -sf "$UPSTREAM" "$CARGO_MAKE_WORKSPACE_WORKING_DIRECTORY/target/"
elif calls validate_command_line_args; then
  case "$*" in
    *--release*) forward CARGO_MAKE_CARGO_BUILD_TEST_FLAGS="--release --target $TRIPLE" ;;
  esac
  forward "CARGO_MAKE_CRATE_TARGET_TRIPLE=$TRIPLE" \
    "WDK_BUILD_OUTPUT_DIRECTORY=$CARGO_MAKE_CRATE_CUSTOM_TRIPLE_TARGET_DIRECTORY/out"
elif calls to_map_with_prefix; then
  minor=$(sed -n 's/^target-kmdf-version-minor = //p' "$CARGO_MAKE_WORKSPACE_WORKING_DIRECTORY/Cargo.toml")
  forward $model-DRIVER_TYPE=KMDF $model-KMDF_VERSION_MAJOR=1 "$model-TARGET_KMDF_VERSION_MINOR=$minor"
elif calls package_driver_flow_condition_script; then
  grep -q '^\[package.metadata.wdk\]' Cargo.toml
elif calls condition_script; then
  exit 0
elif calls '{}.dll'; then
  cp "$out/$name.dll" "$out/$name.sys"
elif calls driver_binary_extension; then
  package "$name.$WDK_BUILD_DRIVER_EXTENSION"
elif calls '{}.pdb'; then
  package "$name.pdb"
elif calls '{}.inx'; then
  echo "wdk-build would look for $name.inx" >&2
  exit 1
elif calls '{}.inf'; then
  package "$name.inf"
elif calls WDRLocalTestCert; then
  package WDRLocalTestCert.cer
else
  echo "no stand-in for $script" >&2
  exit 1
fi
