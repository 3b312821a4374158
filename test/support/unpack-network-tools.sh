#!/usr/bin/env bash
# Unpacks what this system lacks of Debian's nftables and iproute2 into the folder $1, and changes nothing else.
set -euo pipefail
target=$1
mkdir -p "$(dirname "$target")"
scratch=$(mktemp -d "$target.XXXXXX")
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
mkdir -p lists/partial archives/partial root
printf '#clear APT::Update::%s;\n' Pre-Invoke Post-Invoke Post-Invoke-Success > apt.conf

apt() {
  LC_ALL=C apt-get -q -c apt.conf -o Dir::State::Lists="$scratch/lists" -o Dir::Cache="$scratch" \
    -o Dir::Log="$scratch" -o Acquire::Languages=none -o Debug::NoLocking=true "$@"
}

apt update >&2
apt install --simulate --no-install-recommends nftables iproute2 > plan
for package in $(sed -n 's/^Inst \([^ ]*\) (.*/\1/p' plan); do
  apt download "$package" >&2
  dpkg -x "$package"_*.deb root
done
mv -T root "$target"
