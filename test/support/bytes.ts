import assert from 'node:assert/strict'
import { existsSync, readdirSync, statSync } from 'node:fs'
import { join } from 'node:path'

export const MiB = 2 ** 20

/** Compares without printing megabytes when it fails. */
export function same(actual, expected) {
  assert.ok(Buffer.from(expected).equals(actual), `the bytes differ: ${actual.length} came, for ${expected.length}`)
}

/** The paths of a peer's pieces, of one vault or of all. */
export function pieceFiles({ dir }, vault = '') {
  const folder = join(dir, 'pieces', vault)
  if (!existsSync(folder)) return []
  const entries = readdirSync(folder, { recursive: true, withFileTypes: true })
  return entries.filter((entry) => entry.isFile()).map((entry) => join(entry.parentPath, entry.name))
}

export function storedBytes(peers, vault = '') {
  const sizes = peers
    .flatMap((peer) => pieceFiles(peer, vault))
    .map((path) => statSync(path, { throwIfNoEntry: false })?.size ?? 0)
  return sizes.reduce((sum, size) => sum + size, 0)
}

/** Counts the bytes in the bodies of a LocalNetwork's calls that pass a filter. */
export function meter(network, filter = (_call) => true) {
  const seen = { sent: 0, received: 0 }
  const interception = network.intercept(async (call, next) => {
    const answer = await next()
    if (filter(call))
      Object.assign(seen, { sent: seen.sent + call.body.length, received: seen.received + answer.body.length })
    return answer
  })
  return Object.assign(seen, interception)
}
