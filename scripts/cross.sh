# shellcheck shell=bash
# Sourced after setup.sh: builds for other systems and processors.

# Each build's name, with its target. One for routers has the profile `small`, and no default features.
declare -A TARGETS=(
    [linux-arm64]=aarch64-unknown-linux-musl
    [linux-armv7]=armv7-unknown-linux-musleabihf
    [router-arm64]=aarch64-unknown-linux-musl
    # Some ARM routers have no floating-point unit.
    [router-armv7]=armv7-unknown-linux-musleabi
    [router-mips]=mips-unknown-linux-musl
    [router-mipsel]=mipsel-unknown-linux-musl
    [windows-x86_64]=x86_64-pc-windows-gnu
    [macos-arm64]=aarch64-apple-darwin
    [macos-x86_64]=x86_64-apple-darwin
)

# The targets for which rustup has the standard library. For the others it is compiled with the rest.
declare -A has_library=()

# Gets the compilers for the builds with the given names, and sets `cross_cargo`.
#
# rustup has no standard library for MIPS, and a router's must be small, so the library's source is needed too.
# Where rustup cannot fetch it, it comes from Debian, with the compiler that goes with it.
need_cross() {
    need_rust
    need x86_64-w64-mingw32-gcc:gcc-mingw-w64-x86-64
    local name target
    echo "Installing with rustup, where they are missing: the standard library and its source" >&2
    if rustup --quiet component add rust-src 2>/dev/null; then
        cross_cargo=$(command -v cargo)
        for name in "$@"; do
            target=${TARGETS[$name]:-}
            if [[ $target && $name != router-* ]] && rustup --quiet target add "$target" 2>/dev/null; then
                has_library[$target]=yes
            fi
        done
    else
        need /usr/bin/rustc:rustc-web /usr/bin/cargo:cargo-web
        [ -d /usr/lib/rustlib/src/rust/library ] || need rust-web-src:rust-web-src
        cross_cargo=/usr/bin/cargo
    fi
    # Later versions of zig replace musl's allocator with one that never gives memory back.
    [ -x target/python/bin/cargo-zigbuild ] || install_from_pypi cargo-zigbuild 'ziglang==0.15.*'
}

# Runs `cargo rustc` for the build with the given name, in a folder of that name, with the further arguments.
cross() {
    local name=$1 target=${TARGETS[$1]} program=(target/python/bin/cargo-zigbuild) flags=()
    shift
    case $target in
        *-windows-*) program=("$cross_cargo") ;;
        # zig brings musl's start-up files.
        *-musl*) flags+=(-C target-feature=+crt-static -C link-self-contained=no) ;;
    esac
    PATH=$PWD/target/python/bin:$PATH RUSTC_BOOTSTRAP=1 CARGO=$cross_cargo RUSTC=$(dirname "$cross_cargo")/rustc \
        RUSTFLAGS="${flags[*]} ${RUSTFLAGS:-}" \
        "${program[@]}" rustc --locked --target "$target" --target-dir "target/cross/$name" "$@"
}

# Builds the binary with the given name, and puts it into the given folder.
cross_build() {
    local name=$1 folder=$2 profile=release suffix="" library=()
    [[ $name != windows-* ]] || suffix=.exe
    if [[ $name = router-* ]]; then
        profile=small
        # Unwind tables and the messages of panics would be a quarter of the file.
        CARGO_PROFILE_SMALL_PANIC=immediate-abort RUSTFLAGS="-C force-unwind-tables=no" \
            cross "$name" --bin tunhop --profile small --no-default-features \
            -Zbuild-std=std -Zbuild-std-features=optimize_for_size -Zpanic-immediate-abort
    else
        [ "${has_library[${TARGETS[$name]}]:-}" ] || library=("-Zbuild-std=std,panic_abort")
        cross "$name" --bin tunhop --release "${library[@]}"
    fi
    install "target/cross/$name/${TARGETS[$name]}/$profile/tunhop$suffix" "$folder/tunhop-$name$suffix"
}

# Calls the given function with each further argument, as many at a time as there are cores, since most of a
# build is one thread's work. It fails if any call does.
in_parallel() {
    local work=$1 running=0 status=0 argument
    shift
    for argument in "$@"; do
        if ((running >= $(nproc))); then
            wait -n || status=1
            running=$((running - 1))
        fi
        "$work" "$argument" &
        running=$((running + 1))
    done
    for ((; running > 0; running--)); do
        wait -n || status=1
    done
    return $status
}
