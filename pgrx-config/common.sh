# shellcheck shell=bash
# Paths, versions and small helpers for the scripts in this directory.
#
#   PG                PostgreSQL major version (15)
#   PG_RBAC_CACHE     downloads and tools, shared by all of a user's checkouts
#   PG_RBAC_HOME      private PostgreSQL trees that hold this checkout's builds
#   PG_RBAC_SERVER    an installation of PostgreSQL $PG to test on, in place of the download
#   PG_RBAC_RELEASE   a released version to test, in place of the working tree
#   CARGO_TARGET_DIR  cargo's build cache (target/make)

set -euo pipefail
shopt -s inherit_errexit nullglob
umask 022 # the server account has to read what root installs

say() { printf 'pg_rbac: %s\n' "$*" >&2; }
die() { say "$@" && exit 1; }
have() { command -v "$1" >/dev/null; }

scripts=$(dirname "$(realpath "${BASH_SOURCE[0]}")")
checkout=$(dirname "$scripts")

export PG=${PG:-15}
[[ $PG =~ ^1[5-8]$ ]] || die "PostgreSQL $PG is not supported: use 15, 16, 17 or 18"

# PostgreSQL refuses to run as root, and other accounts cannot read root's home.
if ((EUID == 0)); then
    server_account=nobody
    : "${PG_RBAC_CACHE:=/var/cache/pg_rbac}"
else
    server_account=$(id -un)
    : "${PG_RBAC_CACHE:=${XDG_CACHE_HOME:-$HOME/.cache}/pg_rbac}"
fi

# Every CI run is a new clone, so what it builds has to live somewhere that stays.
if [[ ${CI:-} == true ]]; then
    : "${PG_RBAC_HOME:=$PG_RBAC_CACHE/ci}"
    : "${CARGO_TARGET_DIR:=$PG_RBAC_HOME/target}"
else
    : "${PG_RBAC_HOME:=$PG_RBAC_CACHE/checkouts/$(sha256sum <<<"$checkout" | cut -c1-12)}"
    # Plain cargo sees another pg_config, and would rebuild the bindings in a shared directory.
    : "${CARGO_TARGET_DIR:=$checkout/target/make}"
fi
PG_RBAC_CACHE=$(realpath -m "$PG_RBAC_CACHE")
PG_RBAC_HOME=$(realpath -m "$PG_RBAC_HOME")
CARGO_TARGET_DIR=$(realpath -m "$CARGO_TARGET_DIR")
export PG_RBAC_CACHE PG_RBAC_HOME CARGO_TARGET_DIR

# Makes a state directory. We run programs from it, so nobody else may be able to change it.
claim() {
    mkdir -p "$1"
    [[ -O $1 ]] || die "$1 belongs to $(stat -c %U "$1"): set $2 to a directory of your own"
    (((8#$(stat -c %a "$1") & 8#022) == 0)) || die "others can write to $1: run chmod go-w on it, or set $2"
}
claim "$PG_RBAC_CACHE" PG_RBAC_CACHE
claim "$PG_RBAC_HOME" PG_RBAC_HOME

# The download is never modified. Builds take their headers from it, so one set of bindings
# serves every tree.
pg_download=$PG_RBAC_CACHE/postgresql-$PG
export PGRX_PG_CONFIG_PATH=$pg_download/bin/pg_config
export PGRX_HOME=$PG_RBAC_CACHE/pgrx

# shellcheck disable=SC2034 # other scripts use it
version=$(sed -n 's/^version = "\(.*\)"/\1/p' "$checkout/Cargo.toml")
pgrx_version=$(sed -n 's/^pgrx = .*"=\([0-9.]*\)".*/\1/p' "$checkout/Cargo.toml")
pgrx_tools=$PG_RBAC_CACHE/cargo-pgrx-$pgrx_version
[[ $PATH == "$pgrx_tools/bin:"* ]] || PATH=$pgrx_tools/bin:$PATH

# libpq's variables could point a client at somebody's real server.
for variable in "${!PG@}"; do
    if [[ $variable =~ ^PG[A-Z] && $variable != PGRX_* ]]; then unset "$variable"; fi
done

as_root() {
    if ((EUID == 0)); then
        "$@"
    else
        have sudo || die "sudo is missing: as root, run: $*"
        sudo "$@"
    fi
}

as_server() {
    if ((EUID == 0)); then
        setpriv --reuid "$server_account" --regid "$(id -g "$server_account")" --clear-groups "$@"
    else
        "$@"
    fi
}

# Installs those of the given Debian packages that are missing.
need_packages() {
    local package missing=()
    for package; do
        [[ $(dpkg-query -Wf '${db:Status-Status} ' "$package" 2>/dev/null) =~ (^| )installed ]] ||
            missing+=("$package")
    done
    ((${#missing[@]})) || return 0
    have apt-get || die "install your system's equivalent of these Debian packages: ${missing[*]}"
    say "installing Debian packages: ${missing[*]}"
    as_root apt-get update -qq >&2
    # Suspending needrestart keeps apt from restarting services, such as a running cluster.
    as_root env DEBIAN_FRONTEND=noninteractive NEEDRESTART_SUSPEND=1 \
        apt-get install -qq --no-install-recommends "${missing[@]}" >&2
}

# Makes a conda environment in a directory. Its files are links into one cache of packages.
conda_create() {
    micromamba create --quiet --yes --root-prefix "$PG_RBAC_CACHE/conda" --prefix "$@" >&2
}

# Sets $scratch to a directory that is removed on exit, after stopping every server inside it.
make_scratch() {
    scratch=$(mktemp -d -t pg_rbac.XXXXXX)
    trap remove_scratch EXIT
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 143' TERM
    chmod 711 "$scratch"
}

remove_scratch() {
    local pid_file
    trap '' HUP INT TERM
    cd /
    for pid_file in "$scratch"/*/*/postmaster.pid; do
        as_server "$pg_download/bin/pg_ctl" stop -s -m immediate -D "${pid_file%/*}" || true
    done
    rm -rf "$scratch"
}
