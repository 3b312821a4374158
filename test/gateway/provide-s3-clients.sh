#!/usr/bin/env bash
# Unpacks Debian's awscli and rclone, with what this system lacks for them, into Strew's cache. Prints the folder.
set -euo pipefail
source /etc/os-release
target="${XDG_CACHE_HOME:-$HOME/.cache}/strew/$ID-${VERSION_ID:-unknown}-$(uname -m)/s3-clients"

if [[ ! -d $target ]]; then
  mkdir -p "${target%/*}"
  work=$(mktemp -d "${target%/*}/unpacking-XXXXXX")
  trap 'rm -rf "$work"' EXIT
  cd "$work"
  mkdir -p lists/partial archives/partial
  printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success >apt.conf
  own=(-qq -c apt.conf -o "Dir::State::Lists=$work/lists" -o "Dir::Cache=$work" -o Dir::Cache::pkgcache=pkgcache.bin
    -o Debug::NoLocking=true -o Acquire::Languages=none)
  apt-get "${own[@]}" update >&2
  # Only the Python modules matter: awscli's other dependencies render its help pages.
  lacking=$(LC_ALL=C apt-get "${own[@]}" install --simulate --no-install-recommends awscli rclone |
    awk '$1 == "Inst" && $3 !~ /^\[/ && $2 ~ /^(python3|lib)/ { print $2 }')
  apt-get "${own[@]}" download awscli rclone $lacking >&2
  for package in *.deb; do dpkg -x "$package" root; done
  mv -T root "$target" || [[ -d $target ]]
fi
echo "$target"
