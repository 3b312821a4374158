import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { keepPruned } from '../../owner-client/index.ts'
import { chooseRepacking } from '../../owner-client/tasks/upkeep/repacking.ts'
import { MiB, meter, pieceFiles, same, storedBytes } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const dayMs = 86_400_000
const random = seededRandom('pruning')
const light = { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 }, keepMs: 0 }
let network

before(async () => {
  network = await LocalNetwork.start({ storage: 2, keyservers: 1, auditors: 1 })
})
after(() => network[Symbol.asyncDispose]())

/** Runs `keepPruned` with its timer in the test's hands. */
function pruning(client) {
  const { session } = client
  const { clock } = session
  let waiting = Promise.withResolvers()
  const hold = (_, action) => {
    waiting.resolve(action)
    return () => {}
  }
  const reports = []
  session.clock = { ...clock, after: hold }
  const running = keepPruned(client, { onPruned: (_, report) => reports.push(report) })
  session.clock = clock
  const look = async (aheadMs = dayMs / 24) => {
    network.aheadMs += aheadMs
    const fire = await waiting.promise
    waiting = Promise.withResolvers()
    fire()
    await waiting.promise
  }
  return { look, reports, ...running }
}

test('prune merges small segments, keeps every version, and leaves them alone afterwards', async () => {
  const owner = network.client()
  const vault = await owner.createVault('merged', light)
  const files = Array.from({ length: 8 }, (_, i) => random(1000 + i))
  const written = []
  for (const [i, bytes] of files.entries()) written.push(await vault.put(`f${i}`, bytes))
  assert.equal((await vault.prune()).mergedSegments, 8)
  assert.equal(pieceFiles(network.peer('storage-1'), vault.id).length, 1)
  const fresh = await network.client({ like: owner }).vault('merged')
  for (const [i, { version }] of written.entries()) same(await fresh.get(`f${i}`, { version }), files[i])

  await vault.put('one more', random(1000))
  using seen = meter(network)
  assert.deepEqual([(await vault.prune()).mergedSegments, seen.sent], [0, 0])
})

test('with a prune after every small put, each byte is copied a few times and few small segments are left', () => {
  let segments = []
  let copied = 0
  for (let seq = 0; seq < 5000; seq++) {
    segments.push({ id: `${seq}`, seq, size: 4096, status: 'live' })
    const { small } = chooseRepacking(segments, (id) => segments.find((one) => one.id === id).size)
    const size = small.reduce((sum, one) => sum + one.size, 0)
    if (size > 0) segments = [...segments.filter((one) => !small.includes(one)), { ...small[0], size }]
    copied += size
  }
  const left = segments.filter(({ size }) => size < MiB).length
  assert.ok(copied <= 4 * 5000 * 4096 && left <= 12, `${copied} bytes copied, ${left} small segments left`)
})

test('a prune that has no quota to merge with warns, and still frees space', async () => {
  const owner = network.client({ quotaBytes: 50_000 })
  const vault = await owner.createVault('tight', light)
  for (let i = 0; i < 6; i++) await vault.put(`f${i}`, random(8000))
  await vault.remove('f0')
  const { freedBytes, mergedSegments } = await vault.prune()
  assert.deepEqual([freedBytes, mergedSegments], [8000, 0])
  assert.match(owner.warnings.at(-1).message, /small segments are left .*quota/s)
})

test("a running owner prunes once it pays, by any device's deletions, and a writer never does", async () => {
  const [owner, writer] = [network.client(), network.client()]
  const vault = await owner.createVault('tended', { ...light, keepMs: dayMs })
  await vault.share(writer.user, 'writer')
  await vault.put('large', random(MiB))
  await vault.put('slight', random(1000))
  await vault.remove('slight')
  await using own = pruning(owner)
  await using theirs = pruning(writer)
  await own.look(2 * dayMs)
  await (await writer.vault('tended')).remove('large')
  await own.look()
  assert.deepEqual(own.reports, [])

  await theirs.look(dayMs)
  await own.look()
  await own.look()
  assert.deepEqual(
    own.reports.map(({ freedBytes }) => freedBytes),
    [MiB + 1000],
  )
  assert.equal(storedBytes(network.peers, vault.id), 0)
  assert.deepEqual([theirs.reports, writer.warnings, owner.warnings], [[], [], []])
})

test('two processes on one home never prune at once, and a failure is a warning that is not repeated at once', async () => {
  const owner = network.client()
  const vault = await owner.createVault('shared home', light)
  await vault.put('large', random(MiB))
  await vault.remove('large')
  await using first = pruning(owner)
  await using second = pruning(network.client({ like: owner, home: owner.home }))
  const { prune } = vault
  vault.prune = async () => {
    await second.look(0)
    throw new Error('the link is down')
  }
  await first.look()
  await first.look(0)
  assert.deepEqual(second.reports, [])
  assert.equal(owner.warnings.length, 1)
  assert.match(owner.warnings[0].message, /cannot prune "shared home": the link is down/)
  vault.prune = prune
  await first.look(dayMs)
  assert.equal(first.reports[0].freedBytes, MiB)
})
