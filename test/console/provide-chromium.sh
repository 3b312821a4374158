#!/usr/bin/env bash
# Prints the path of a Chromium. Where the system has none, it unpacks Debian's into the user's cache, without root.
set -euo pipefail
command -v chromium && exit
home=${XDG_CACHE_HOME:-$HOME/.cache}/strew/chromium

if [ ! -x "$home/start" ]; then
  mkdir -p "${home%/*}"
  work=$(mktemp -d "$home.XXXXXX")
  trap 'rm -rf "$work"' EXIT
  mkdir -p "$work"/{lists,archives}/partial "$work/root"
  cat > "$work/settings" <<SETTINGS
#clear APT::Update;
Dir { State::Lists "$work/lists"; Cache "$work"; Log "$work"; };
Acquire::Languages "none";
Debug::NoLocking "true";
SETTINGS
  apt-get -qq -c "$work/settings" update >&2
  apt-get -qq -c "$work/settings" install --download-only --no-install-recommends chromium >&2
  for archive in "$work"/archives/*.deb; do dpkg -x "$archive" "$work/root"; done
  cat > "$work/root/start" <<'START'
#!/bin/sh
root=$(dirname "$0")
libraries=lib/$(uname -m)-linux-gnu
export LD_LIBRARY_PATH="$root/$libraries:$root/usr/$libraries:$root/usr/$libraries/pulseaudio:$root/usr/lib/chromium"
exec "$root/usr/lib/chromium/chromium" "$@"
START
  chmod +x "$work/root/start"
  mv -T "$work/root" "$home"
fi
echo "$home/start"
