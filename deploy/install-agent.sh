#!/bin/sh
# Installs or upgrades the Tankwise agent on a Raspberry Pi, with only the agent's dependencies.
set -eu

usage() {
    cat <<'TEXT'
Usage: sudo deploy/install-agent.sh [--prefix DIR] [BUNDLE]

  BUNDLE        the node's folder from `tankwise enroll`; leave it out to upgrade
  --prefix DIR  install under DIR instead of /, touching no users and no services

A node.toml that is already installed is kept. With no link to a package index,
set PIP_NO_INDEX=1 and PIP_FIND_LINKS to a folder of wheels.
TEXT
}

fail() {
    printf '%s\n' "$*" >&2
    exit 2
}

prefix='' bundle=''
while [ $# -gt 0 ]; do
    case $1 in
        -h | --help) usage; exit 0 ;;
        --prefix) [ -n "${2:-}" ] || fail "--prefix needs a folder."; prefix=$(realpath -m -- "$2"); shift ;;
        -*) fail "$1 is not an option. See --help." ;;
        *) [ -z "$bundle" ] || fail "A node takes one bundle. See --help."; bundle=$1 ;;
    esac
    shift
done

deploy=$(cd "$(dirname "$0")" && pwd)
python=${PYTHON:-python3}
home=$prefix/opt/tankwise
settings=$prefix/etc/tankwise

[ -n "$prefix" ] || [ "$(id -u)" -eq 0 ] || fail "This needs root. Run it with sudo, or give --prefix."
if [ -n "$bundle" ]; then
    for file in node.toml ca.crt password; do
        [ -f "$bundle/$file" ] || fail "$bundle: there is no $file in it. Give a node's folder from tankwise enroll."
    done
elif [ ! -f "$settings/node.toml" ]; then
    fail "No node is installed here yet. Give its folder from tankwise enroll."
fi
"$python" -c 'import sys, ensurepip; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
    fail "This needs Python 3.11 or later, with venv. Use Raspberry Pi OS 12 or later, and apt install python3-venv."

# The new release is built beside the running one, so a dropped link or a power cut leaves a node that works.
umask 022
case $(readlink "$home/current" || true) in
    a) release=b ;;
    *) release=a ;;
esac
rm -rf "${home:?}/$release"
mkdir -p "$home"
"$python" -m venv "$home/$release"
pip() { "$home/$release/bin/python" -m pip install --quiet --no-cache-dir --disable-pip-version-check "$@"; }
pip --prefer-binary --requirement "$deploy/agent-requirements.txt"
pip --no-deps "$deploy/.."
"$home/$release/bin/tankwise" agent --help >/dev/null

install -d -m 750 "$settings"
if [ -n "$bundle" ]; then
    install -m 640 "$bundle/ca.crt" "$bundle/password" "$settings"
    for file in "$bundle"/*.toml; do  # node.toml, and the site's own device profiles
        target=$settings/$(basename "$file")
        if [ "$target" = "$settings/node.toml" ] && [ -f "$target" ]; then
            cmp -s "$file" "$target" && continue
            echo "Kept $target; the bundle's is beside it as node.toml.new."
            target=$target.new
        fi
        install -m 640 "$file" "$target"
    done
fi
install -D -m 644 "$deploy/systemd/tankwise-agent.service" "$prefix/etc/systemd/system/tankwise-agent.service"
install -D -m 644 "$deploy/systemd/watchdog.conf" "$prefix/etc/systemd/system.conf.d/tankwise-watchdog.conf"
sync -f "$home"
ln -sfn "$release" "$home/next"
mv -T "$home/next" "$home/current"
install -D -m 755 "$deploy/tankwise" "$prefix/usr/local/bin/tankwise"

if [ -z "$prefix" ]; then
    id tankwise >/dev/null 2>&1 || useradd --system --user-group --home-dir /var/lib/tankwise --shell /usr/sbin/nologin tankwise
    for group in dialout gpio; do
        if getent group "$group" >/dev/null; then usermod --append --groups "$group" tankwise; fi
    done
    chgrp -R tankwise "$settings"
    systemctl daemon-reexec
    systemctl try-restart tankwise-agent
fi

cat <<TEXT
Installed. On a new node:
  1. Edit $settings/node.toml to match the wiring.
  2. sudo tankwise probe $settings/node.toml
  3. sudo systemctl enable --now tankwise-agent
TEXT
