# shellcheck shell=bash
# Sourced by the other scripts: installs what is missing, and says so first.

as_root() {
    if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

# Each argument is COMMAND:PACKAGE, with Debian's name for the package.
need() {
    local pair missing=()
    for pair in "$@"; do
        PATH="$PATH:/usr/sbin:/sbin" command -v "${pair%%:*}" >/dev/null || missing+=("${pair#*:}")
    done
    [ ${#missing[@]} = 0 ] && return
    if ! command -v apt-get >/dev/null; then
        echo "Install these with your package manager, then run this again: ${missing[*]}" >&2
        exit 1
    fi
    echo "Installing with apt-get: ${missing[*]}" >&2
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}" >&2
}

need_rust() {
    PATH="$PATH:$HOME/.cargo/bin"
    need cc:build-essential
    if ! command -v cargo >/dev/null; then
        need rustup:rustup
        echo "Installing with rustup: the stable Rust toolchain" >&2
        rustup default stable
    fi
}

need_ns3() {
    need c++:g++
    [ -e /usr/include/ns3/olsr-module.h ] || need libns3-dev:libns3-dev
}

# Each argument is a command that PyPI has under the same name. They go into target/.
need_from_pypi() {
    local tool missing=()
    PATH="$PATH:$PWD/target/python/bin"
    for tool in "$@"; do
        "$tool" --version >/dev/null 2>&1 || missing+=("$tool")
    done
    [ ${#missing[@]} = 0 ] || install_from_pypi "${missing[@]}"
}

# The argument is a module that PyPI has under the same name, for target/python/bin/python to import.
need_module_from_pypi() {
    target/python/bin/python -c "import $1" 2>/dev/null || install_from_pypi "$1"
}

install_from_pypi() {
    need python3:python3
    python3 -c 'import ensurepip' 2>/dev/null || need python3-venv:python3-venv
    echo "Installing with pip into target/python: $*" >&2
    python3 -m venv target/python
    target/python/bin/pip install -q "$@"
}

# Takes a script's arguments, which may be --debug. Sets `profile`, and `built` to where cargo puts the binary.
choose_profile() {
    case "$*" in
        "") profile=release built=${CARGO_TARGET_DIR:-target}/release/tunhop ;;
        --debug) profile=dev built=${CARGO_TARGET_DIR:-target}/debug/tunhop ;;
        *) echo "usage: $0 [--debug]" >&2; exit 2 ;;
    esac
}

# Writes a static binary to the given path. Only the final link differs, so compiled libraries are reused.
# Cargo puts it at $built first, so the ordinary binary that was there is put back afterwards.
build_static() {
    local ordinary=$built.ordinary
    rm -f "$ordinary"
    if [ -e "$built" ]; then
        ln "$built" "$ordinary"
    fi
    cargo rustc --profile "$profile" --locked --bin tunhop -- -C target-feature=+crt-static -C strip=symbols
    install "$built" "$1"
    if [ -e "$ordinary" ]; then
        ln -f "$ordinary" "$built"
        rm "$ordinary"
    fi
}

# Only the tests themselves run as root, which they need for namespaces and for becoming other users.
cargo_test_as_root() {
    local runner=() kept=CI,CARGO_TARGET_DIR,RUST_TEST_THREADS,SEEDS,OLSRD,OLSRD_TXTINFO
    kept+=,TUNHOP_IMAGE,TUNHOP_MACHINE,TUNHOP_PORTABLE,TUNHOP_PLATFORMS
    if [ "$(id -u)" != 0 ]; then
        echo "Running the tests with sudo" >&2
        runner=(--config "target.'cfg(unix)'.runner = 'sudo --preserve-env=$kept'")
    fi
    cargo test --locked "${runner[@]}" "$@"
}
