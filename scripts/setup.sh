# shellcheck shell=bash
# Sourced by the other scripts: goes to the project's root, and installs what is missing.

cd "$(dirname "${BASH_SOURCE[0]}")/.." || exit

export RUN_PACKAGES=(gcc libc6-dev postgresql)
export SYSTEM_CODEC=(libvo-amrwbenc0 libopencore-amrwb0)
export PYTHON_TOOLS=${CARGO_TARGET_DIR:-target}/tmp/python/bin

say() {
    echo "railbridge: $*" >&2
}

install_packages() {
    if ! command -v apt-get >/dev/null; then
        say "this is not Debian or Ubuntu; see that the equivalents of these packages are installed: $*"
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        [[ $(dpkg-query -W -f '${db:Status-Status}' "$package" 2>/dev/null) == installed ]] || missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            say "as root, run: apt-get install ${missing[*]}"
            exit 1
        fi
        as_root=(sudo)
    fi
    say "installing ${missing[*]}"
    local apt=("${as_root[@]}" env DEBIAN_FRONTEND=noninteractive apt-get -qq -o DPkg::Lock::Timeout=300)
    "${apt[@]}" update >&2
    "${apt[@]}" install -y --no-install-recommends "${missing[@]}" >&2
}

require_rust() {
    PATH=$PATH:${CARGO_HOME:-$HOME/.cargo}/bin
    command -v cargo >/dev/null && return
    # Debian's own rustc is too old; from Debian 13 and Ubuntu 24.04 on, rustup is a package.
    if install_packages rustup && rustup default stable >&2; then
        return
    fi
    say "Rust $(sed -n 's/^rust-version = "\(.*\)"/\1/p' Cargo.toml) or newer is needed; install it with rustup"
    exit 1
}

# Into the build folder, where the tests look for it.
install_schemathesis() {
    local home=${CARGO_TARGET_DIR:-target}/tmp/schemathesis
    [[ -x $home/bin/schemathesis ]] && return
    say "installing schemathesis"
    python3 -m venv "$home"
    "$home/bin/pip" install --quiet --disable-pip-version-check "schemathesis==4.32.5" >&2
}

# What amr-wb/quality.py needs, and its linter and type checker. Into the build folder too.
install_python_tools() {
    [[ -x $PYTHON_TOOLS/mypy ]] && return
    install_packages gcc libc6-dev python3-venv python3-dev
    say "installing pesq, ruff and mypy"
    python3 -m venv "${PYTHON_TOOLS%/bin}"
    "$PYTHON_TOOLS/pip" install --quiet --disable-pip-version-check \
        mypy==2.5.0 numpy==2.4.6 pesq==0.0.4 ruff==0.17.8 scipy==1.17.1 >&2
}

# The independent peers and judges.
install_test_tools() {
    install_packages "${SYSTEM_CODEC[@]}" sip-tester baresip-core tshark libxml2-utils prometheus \
        sox libsox-fmt-base espeak-ng osmo-hlr kamailio chromium chromium-driver fonts-dejavu-core \
        binutils dpkg-dev systemd python3-venv keepalived iproute2 curl openssl pgbouncer libfaketime \
        libreoffice-calc-nogui libwolfssl-dev libsrtp2-dev xmlsec1 linphone-cli \
        codec2-examples asterisk-core-sounds-en-wav asterisk-core-sounds-it-wav
    install_schemathesis
    install_smpp
}

# From conda-forge, into a folder that PostgreSQL's own account can reach. The tests find it by the variable.
install_newer_postgres() {
    [[ -z ${RAILBRIDGE_NEWER_POSTGRES:-} ]] || return 0
    local home=${TMPDIR:-/tmp}/railbridge-postgresql-18-$EUID
    export RAILBRIDGE_NEWER_POSTGRES=$home/bin
    [[ -O $home && -x $home/bin/postgres ]] && return
    say "installing PostgreSQL 18"
    rm -rf "$home"
    (umask 022 && micromamba create --quiet --yes --prefix "$home" --override-channels --channel conda-forge postgresql=18 >&2)
}

# A message centre's codec that is not ours. Into the build folder too.
install_smpp() {
    local home=${CARGO_TARGET_DIR:-target}/tmp/smpp
    [[ -d $home/node_modules/smpp ]] && return
    command -v npm >/dev/null || install_packages nodejs npm
    say "installing the npm package smpp"
    mkdir -p "$home"
    npm install --silent --no-audit --no-fund --ignore-scripts --prefix "$home" smpp@0.5.1 >&2
}
