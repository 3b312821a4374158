// AssemblyScript. The Gear hash: address 8b holds the table's entry for the byte b, and the hash follows the table.

const hashAt: usize = 2048

function roll(hash: u64, address: usize): u64 {
  return (hash << 1) + load<u64>(usize(load<u8>(address)) << 3)
}

/** Rolls the hash over the bytes from `start` to `end`. Returns the address after the first cut, or 0. */
export function findCut(start: usize, end: usize, bits: u32): usize {
  const below = u64(1) << u64(64 - bits)
  let hash = load<u64>(hashAt)
  let at = start
  for (; at + 4 <= end; at += 4) {
    hash = inline.always(roll(hash, at))
    if (hash < below) return at + 1
    hash = inline.always(roll(hash, at + 1))
    if (hash < below) return at + 2
    hash = inline.always(roll(hash, at + 2))
    if (hash < below) return at + 3
    hash = inline.always(roll(hash, at + 3))
    if (hash < below) return at + 4
  }
  for (; at < end; at++) {
    hash = inline.always(roll(hash, at))
    if (hash < below) return at + 1
  }
  store<u64>(hashAt, hash)
  return 0
}
