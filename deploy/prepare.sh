# shellcheck shell=bash
# Shared by the scripts that set up a fresh machine. Each step does nothing if it is not needed.

fail() {
    echo "error: $*" >&2
    exit 1
}

as_root() {
    if [[ $EUID -eq 0 ]]; then
        "$@"
    elif command -v sudo >/dev/null; then
        sudo "$@"
    else
        fail "run this as root: $*"
    fi
}

# Takes Debian package names.
need_packages() {
    command -v apt-get >/dev/null || fail "install your distribution's equivalent of: $*"
    local package missing=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] ||
            missing+=("$package")
    done
    if [[ ${#missing[@]} -gt 0 ]]; then
        echo "Installing ${missing[*]}" >&2
        as_root apt-get update -qq
        as_root env DEBIAN_FRONTEND=noninteractive \
            apt-get install -qq --no-install-recommends "${missing[@]}" >/dev/null
    fi
}

has_recent_rust() {
    local needed have
    needed=$(sed -n 's/^rust-version = "\(.*\)"/\1/p' "$(dirname "${BASH_SOURCE[0]}")/../Cargo.toml")
    have=$(cargo --version 2>/dev/null | cut -d ' ' -f 2)
    printf '%s\n' "$needed" "${have:-0}" | sort --check=quiet --version-sort
}

# A C compiler, and Rust from rustup for this user.
need_toolchain() {
    command -v cc >/dev/null || need_packages gcc libc6-dev
    has_recent_rust || export PATH="${CARGO_HOME:-$HOME/.cargo}/bin:$PATH"
    if has_recent_rust; then
        return
    elif ! command -v rustup >/dev/null; then
        command -v curl >/dev/null || need_packages curl ca-certificates
        echo "Installing Rust" >&2
        curl --proto '=https' -sSf https://sh.rustup.rs | sh -s -- -y --no-modify-path >&2
    else
        rustup toolchain install stable >&2
        export RUSTUP_TOOLCHAIN=stable
    fi
}

# Unpacks packages into DIR/unpacked and installs nothing, so no server starts. They come from the
# host's own sources or, if SUITE is not empty, from that suite of Debian, through a package list in
# DIR that leaves the host's alone. Takes DIR, which is a scratch directory, SUITE and the packages.
unpack_packages() (
    mkdir -p "$1/lists/partial" "$1/cache" && cd "$1" || exit
    local suite=$2 mirror=${DEBIAN_MIRROR:-} apt=(apt-get -qq -o "APT::Sandbox::User=$(id -un)")
    [[ -n $suite && -n $mirror ]] || as_root apt-get update -qq
    if [[ -n $suite ]]; then
        # shellcheck disable=SC2016
        mirror=${mirror:-$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' | sed -n 1p)}
        [[ -n $mirror ]] || fail "this host has no Debian mirror; name one in DEBIAN_MIRROR"
        need_packages debian-archive-keyring
        echo "deb [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg] $mirror $suite main" >suite.list
        apt+=(-o "Dir::Etc::SourceList=$PWD/suite.list" -o Dir::Etc::SourceParts=-
            -o "Dir::State::Lists=$PWD/lists" -o "Dir::Cache=$PWD/cache")
        "${apt[@]}" update || fail "$mirror has no $suite; name a mirror that has in DEBIAN_MIRROR"
    fi
    "${apt[@]}" download "${@:3}" && printf '%s\n' ./*.deb | xargs -I {} dpkg-deb -x {} unpacked
)

# `cargo test`, built as this user and run as root, which network namespaces need.
test_as_root() {
    if [[ $EUID -ne 0 ]]; then
        local host names=("${!PENSTOCK_@}" RUST_BACKTRACE RUST_TEST_THREADS)
        host=$(rustc -vV | sed -n 's/^host: //p' | tr 'a-z-' 'A-Z_')
        export "CARGO_TARGET_${host}_RUNNER=sudo --preserve-env=$(IFS=, && echo "${names[*]}")"
    fi
    cargo test --workspace --locked "$@"
}
