import assert from 'node:assert/strict'
import { test } from 'node:test'
import { setTimeout } from 'node:timers/promises'
import { UnavailableError } from '../../crypto/errors.ts'
import { eventually } from '../support/devnet.ts'
import { text, vaultOnTwoDevices, write } from '../support/forks.ts'
import { behindBack } from '../support/peer-disks.ts'

const dayMs = 86_400_000

/** Runs `work` while a device and some key servers are 30 days ahead. */
async function whileAhead({ network, owner }, names, work) {
  for (const id of [owner.device, ...names.map((name) => network.peer(name).id)]) network.skewsMs.set(id, 30 * dayMs)
  await work()
  network.skewsMs.clear()
}

const tryPutAhead = (scene) =>
  whileAhead(scene, ['key-1'], () => assert.rejects(write(scene.first, 'a', 'ahead'), /clock is \d+ minutes from/))

test('a put from a machine whose clock was ahead blocks no majority that has its key server', async (t) => {
  const scene = await vaultOnTwoDevices(t)
  const { network, first, second } = scene
  await tryPutAhead(scene)
  await network.stop('key-4', 'key-5')
  assert.equal(await text(second, 'oldest'), 'oldest')
  await write(second, 'b', 'now')
  assert.equal(await text(first, 'b'), 'now')
})

test('such a put does not date the log ahead while there is a majority without that server', async (t) => {
  const scene = await vaultOnTwoDevices(t)
  await tryPutAhead(scene)
  await write(scene.second, 'b', 'now')
  assert.ok(scene.second.head.timeMs <= scene.network.clock.now())
})

test('a log that most key servers dated ahead takes writes once their clocks are right', async (t) => {
  const scene = await vaultOnTwoDevices(t)
  const { first, second, newDevice } = scene
  await whileAhead(scene, ['key-1', 'key-2', 'key-3'], () => write(first, 'a', 'ahead'))
  await write(second, 'b', 'now')
  await second.reshare()
  const fresh = await newDevice()
  assert.deepEqual([await text(fresh, 'a'), await text(fresh, 'b')], ['ahead', 'now'])
})

test('a log that is dated ahead ends no delay early', async (t) => {
  const scene = await vaultOnTwoDevices(t, { keepMs: 20 * dayMs })
  const { network, first, second } = scene
  const { version } = await write(first, 'a', 'old')
  await write(first, 'a', 'new')
  await first.setKeep(0)
  // A thief with one of the owner's devices speaks to the key servers directly.
  const segments = (await write(first, 'b', 'wanted')).content.map(({ segment }) => segment)
  const append = (type) => first.open.log.append(() => ({ actions: [{ type, segments }] }))
  await append('retire')
  await append('condemn')
  await whileAhead(scene, ['key-1', 'key-2', 'key-3'], () => write(first, 'c', 'ahead'))

  await assert.rejects(append('release'), /would end a delay early/)
  network.aheadMs += 6 * dayMs
  await assert.rejects(append('release'), /would end a delay early/)
  assert.equal((await second.prune()).freedBytes, 0)
  assert.deepEqual([await text(second, 'a', { version }), await text(second, 'b')], ['old', 'wanted'])
})

/** Has some key servers accept a release by a wrong clock, with nobody to hear of it. Returns a look at its segment. */
async function releaseEarly(scene, names) {
  const { network, first } = scene
  const segments = (await write(first, 'a', 'old')).content.map(({ segment }) => segment)
  await write(first, 'a', 'new')
  await whileAhead(scene, ['key-1', 'key-2', 'key-3'], () => write(first, 'b', 'ahead'))
  await whileAhead(scene, names, async () => {
    // The writer's clock is right, so the entry has the date at which the log stands still.
    network.skewsMs.delete(scene.owner.device)
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.method === 'log.accept') throw new UnavailableError('the vote is lost')
      return answer
    })
    await assert.rejects(first.open.log.append(() => ({ actions: [{ type: 'release', segments }] })))
  })
  return () => first.open.log.ledger.segment(first.id, segments[0]).status
}

for (const [names, outcome, status] of [
  [['key-1', 'key-2', 'key-3'], 'is finished', 'gone'],
  [['key-1'], 'is dropped', 'retired'],
]) {
  test(`an early release that ${names.length} of 5 key servers took by a wrong clock ${outcome}, and blocks nothing`, async (t) => {
    const scene = await vaultOnTwoDevices(t, { keepMs: 20 * dayMs })
    const { network, first, second } = scene
    const statusNow = await releaseEarly(scene, names)
    // So that the first majority to answer has key-1 in it.
    using _ = network.intercept(async (call, next) => {
      if (call.method === 'log.prepare' && call.to !== network.peer('key-1').id) await setTimeout(500)
      return next()
    })
    await write(second, 'c', 'now')
    assert.deepEqual([await text(first, 'a'), await text(first, 'c')], ['new', 'now'])
    assert.equal(statusNow(), status)
  })
}

test("a key server that has an early release on another's word does not vote for it", async (t) => {
  const scene = await vaultOnTwoDevices(t, { keepMs: 20 * dayMs })
  const { network, first, second } = scene
  await releaseEarly(scene, ['key-1', 'key-2'])
  await network.stop('key-3')
  behindBack(network.peer('key-3'), 'INSERT INTO doubts VALUES (?)', first.id)
  await network.start('key-3')
  await eventually(async () => {
    await second.sync().catch(() => {})
    assert.deepEqual(behindBack(network.peer('key-3'), 'SELECT 1 FROM doubts'), [])
  })
  await network.stop('key-4', 'key-5')
  await assert.rejects(second.sync(), /would end a delay early/)
})
