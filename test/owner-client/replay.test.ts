import assert from 'node:assert/strict'
import { test } from 'node:test'
import { deflateRawSync } from 'node:zlib'
import { encode } from 'cborg'
import { encrypt } from '../../crypto/cipher.ts'
import { userIdOf } from '../../crypto/ids.ts'
import { seededRandom } from '../../crypto/random.ts'
import { openIndex } from '../../owner-client/device/index-database.ts'
import { Catalog } from '../../owner-client/parts/catalog/catalog.ts'
import { chunkHashBytes, sealChanges } from '../../owner-client/parts/catalog/changes.ts'
import { noteEntry, replay } from '../../owner-client/parts/catalog/replay.ts'
import { scratchDisk } from '../../platform/disk.ts'

const random = seededRandom('replay')
const key = random(32)
const user = userIdOf(random(32))
const segment = 'ab'.repeat(16)
const sealBytes = (record) => encrypt(key, 'entry', deflateRawSync(record), random)

/** Replays a writer's entry that stores one segment, and then a sound entry, which must take effect. */
async function replayPast(t, secret) {
  const database = openIndex(scratchDisk)
  t.after(() => database.close())
  const state = { id: 'cd'.repeat(32), epochs: [], keepMs: 0 }
  const note = (seq, actions, secret) => {
    const body = { seq, timeMs: seq, actions }
    noteEntry(database, { body, state, standing: 'writer', user, changed: new Map() }, { secret })
  }
  note(1, [{ type: 'store', stored: [{ segment: { id: segment } }] }], secret)
  note(2, [], sealChanges(key, { files: [{ path: 'later', file: { kind: 'file', content: [] } }] }, random))
  const catalog = new Catalog(database, state.id)
  const warnings = []
  await replay({ catalog, keyOf: async () => key, isUndone: () => false, warn: (message) => warnings.push(message) })
  assert.equal(catalog.current('later')?.version, 2)
  return { catalog, warnings }
}

test('an encrypted part that claims a newer format than its entry stops no member', async (t) => {
  const { warnings } = await replayPast(t, sealBytes(encode([2, {}])))
  assert.match(warnings.join(), /entry 1 by .* is unreadable/)
})

test('chunks that no segment could hold are left out, and stop no member', async (t) => {
  const chunksOf = async (lengths) => {
    const chunks = [{ segment, lengths, hashes: random(lengths.length * chunkHashBytes) }]
    const { catalog } = await replayPast(t, sealChanges(key, { chunks }, random))
    return catalog.chunksIn(segment).map(({ offset }) => offset)
  }
  assert.deepEqual(await chunksOf([5, 7]), [0, 5])
  assert.deepEqual(await chunksOf(new Array(1100).fill(Number.MAX_SAFE_INTEGER)), [])
})

test('a small entry that inflates to millions of items stops no member', async (t) => {
  const record = Buffer.alloc(7 + 60_000_000, 0x40)
  record.set([0x82, 1, 0x9a])
  record.writeUInt32BE(60_000_000, 3)
  const { warnings } = await replayPast(t, sealBytes(record))
  assert.match(warnings.join(), /a record has at most/)
})
