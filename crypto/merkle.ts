import { present } from './errors.ts'
import { hash } from './hash.ts'

// The tree has the shape of RFC 6962's: a node without a sibling moves up as it is.
// The root also covers the number of leaves, so a proof fits one position of one tree.

function parents(level: readonly Uint8Array[]): Uint8Array[] {
  const above: Uint8Array[] = []
  for (let i = 0; i < level.length; i += 2) {
    const left = present(level[i])
    const right = level[i + 1]
    above.push(right ? hash('merkle node', left, right) : left)
  }
  return above
}

export class MerkleTree {
  readonly root: Uint8Array
  readonly #levels: (readonly Uint8Array[])[] = []

  /** Each leaf is already a labelled hash. */
  constructor(leaves: readonly Uint8Array[]) {
    let level = leaves
    for (; level.length > 1; level = parents(level)) this.#levels.push(level)
    this.root = hash('merkle root', leaves.length, present(level[0], 'a leaf'))
  }

  /** The siblings on the way from a leaf to the root. */
  proof(index: number): Uint8Array[] {
    return this.#levels.flatMap((level, height) => level[(index >> height) ^ 1] ?? [])
  }
}

export interface MerkleProof {
  index: number
  leafCount: number
  siblings: readonly Uint8Array[]
}

/** The root that a leaf and its proof lead to, or undefined where the proof has the wrong shape. */
export function rootFromProof(leaf: Uint8Array, { index, leafCount, siblings }: MerkleProof): Uint8Array | undefined {
  if (index < 0 || index >= leafCount) return undefined
  let node = leaf
  let used = 0
  for (let at = index, width = leafCount; width > 1; at = Math.floor(at / 2), width = Math.ceil(width / 2)) {
    if (at % 2 === 0 && at === width - 1) continue
    const sibling = siblings[used++]
    if (!sibling) return undefined
    node = at % 2 === 0 ? hash('merkle node', node, sibling) : hash('merkle node', sibling, node)
  }
  return used === siblings.length ? hash('merkle root', leafCount, node) : undefined
}
