import assert from 'node:assert/strict'
import { join } from 'node:path'
import { DatabaseSync } from 'node:sqlite'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { MiB, meter, pieceFiles, same, storedBytes } from '../support/bytes.ts'
import { eventually } from '../support/devnet.ts'
import { LocalNetwork } from '../support/local-network.ts'

const dayMs = 86_400_000
const random = seededRandom('upkeep')
/** Small enough that opening an epoch costs little. */
const light = { code: { k: 2, n: 4 }, threshold: { t: 2, m: 3 } }
let network, owner, recoveryCode

before(async () => {
  network = await LocalNetwork.start({ storage: 4, keyservers: 3 })
  owner = network.client()
  recoveryCode = recoveryCodeOf(owner.rootKey.exportSeed())
})
after(() => network[Symbol.asyncDispose]())

const stored = (vault) => storedBytes(network.peers, vault.info.id)

test('prune frees versions only once they are past --keep, also on a peer that was away', async () => {
  const vault = await owner.createVault('pruned', light)
  const [old, current] = [random(MiB), random(MiB)]
  const { version } = await vault.put('a', old)
  await vault.put('a', current)
  assert.equal((await vault.prune()).freedBytes, 0)
  same(await vault.get('a', { version }), old)

  network.aheadMs += 31 * dayMs
  await network.stop('storage-1')
  const { versions, freedBytes } = await vault.prune()
  assert.deepEqual([versions, freedBytes], [1, MiB])
  await assert.rejects(vault.get('a', { version }), { name: 'NotFoundError' })
  const counts = () => network.peers.slice(0, 4).map((peer) => pieceFiles(peer, vault.info.id).length)
  assert.deepEqual(counts(), [2, 1, 1, 1])
  await network.start('storage-1')
  await eventually(() => assert.deepEqual(counts(), [1, 1, 1, 1]))
  same(await vault.get('a'), current)
})

test('prune repacks a segment that is mostly dead, and versions keep their numbers', async () => {
  const vault = await owner.createVault('repacked', { ...light, keepMs: 0 })
  const files = Array.from({ length: 20 }, () => random(50_000))
  const written = await Promise.all(files.map((bytes, i) => vault.put(`f${i}`, bytes)))
  await Promise.all(files.map((_, i) => i % 10 !== 3 && vault.delete(`f${i}`)))
  assert.equal((await vault.prune()).repackedBytes, 100_000)
  assert.ok(stored(vault) < 210_000, `${stored(vault)} bytes are left`)
  const fresh = await network.client({ like: owner }).vault('repacked')
  for (const i of [3, 13]) same(await fresh.get(`f${i}`, { version: written[i].version }), files[i])

  using seen = meter(network)
  await vault.put('again', files[3])
  assert.equal(seen.sent, 0)
})

test('a write that shares data which a prune takes meanwhile stores it again', async () => {
  const vault = await owner.createVault('raced', { ...light, keepMs: 0 })
  const other = network.client({ rootKey: owner.rootKey })
  const theirs = await other.vault('raced')
  const bytes = random(2 * MiB)
  await vault.put('old', bytes)
  await theirs.stat('old')
  let pruning
  using _ = network.intercept(async (call, next) => {
    if (call.from === other.device && call.method === 'log.prepare') {
      pruning ??= vault.remove('old').then(() => vault.prune())
      await pruning
    }
    return next()
  })
  await theirs.put('new', bytes)
  assert.equal((await pruning).freedBytes, 2 * MiB)
  same(await vault.get('new'), bytes)
})

test('staged data survives a prune during its lease, and is freed after it', async () => {
  const vault = await owner.createVault('staged', { ...light, keepMs: 0 })
  const [kept, abandoned] = [await vault.stage(random(1000)), await vault.stage(random(2000))]
  assert.equal((await vault.prune()).freedBytes, 0)
  network.aheadMs += 0.6 * vault.leaseMs
  await vault.renew(kept)
  network.aheadMs += 0.6 * vault.leaseMs
  assert.equal((await vault.prune()).freedBytes, 2000)
  assert.equal((await vault.link('kept', kept)).size, 1000)
  await assert.rejects(vault.link('abandoned', abandoned), { name: 'StaleContentError' })
})

test('a stolen device frees nothing for 7 days, whatever client it runs', async () => {
  const vault = await owner.createVault('guarded', light)
  const { version, content } = await vault.put('a', random(1000))
  await vault.put('a', 'ransom note')
  const before = stored(vault)
  assert.ok((await vault.setKeep(0)) > network.clock.now() + 6.9 * dayMs)
  assert.equal((await vault.prune()).versions, 0)
  const release = () => ({ actions: [{ type: 'release', segments: [content[0].segment] }] })
  await assert.rejects(vault.open.log.append(release), /waits before it is released/)
  assert.ok((await owner.removeVault(vault)) > network.clock.now() + 6.9 * dayMs)
  await assert.rejects(
    vault.open.log.append(() => ({ actions: [{ type: 'purge' }] })),
    /waits before it is purged/,
  )
  await assert.rejects(vault.put('b', ''), { name: 'NotFoundError' })
  await assert.rejects(owner.vault('guarded'), { name: 'NotFoundError' })
  assert.equal(stored(vault), before)

  await owner.restoreVault(await owner.vault('guarded', { removed: true }))
  assert.equal((await vault.get('a', { version })).length, 1000)
  const strangersCode = recoveryCodeOf(random(32))
  await assert.rejects(vault.setKeep(0, { recoveryCode: strangersCode }), { name: 'DeniedError' })
  assert.equal(await vault.setKeep(0, { recoveryCode }), undefined)
  assert.equal((await vault.prune()).freedBytes, 1000)
  assert.equal(await owner.removeVault(vault, { recoveryCode }), undefined)
  assert.equal(stored(vault), 0)
})

test('a peer frees nothing on a release that two key servers have not confirmed', async () => {
  const vault = await owner.createVault('unconfirmed', { ...light, keepMs: 0 })
  await vault.put('a', random(1000))
  await vault.remove('a')
  {
    const silent = vault.info.keyServers.slice(1)
    using _ = network.intercept((call, next) =>
      call.method === 'log.confirm' && silent.includes(call.to) ? Promise.reject(new Error('off')) : next(),
    )
    assert.equal((await vault.prune()).freedBytes, 1000)
    assert.ok(stored(vault) > 2000)
  }
  await vault.prune()
  assert.equal(stored(vault), 0)
})

test('rekey leaves no version under the keys of a removed member, and goes on where it was cut off', async () => {
  const vault = await owner.createVault('rekeyed', light)
  const [large, small] = [random(18 * MiB), random(100)]
  const { version } = await vault.put('a', large)
  await vault.put('a', small)
  const guest = network.client()
  await vault.share(guest.user, 'reader')
  await vault.unshare(guest.user)

  const interrupt = new AbortController()
  let moved = 0
  const onProgress = (bytes) => {
    moved += bytes
    if (moved > 17 * MiB) interrupt.abort(new Error('cut off'))
  }
  await assert.rejects(vault.rekey({ signal: interrupt.signal, onProgress }), /cut off/)
  const { bytes, epoch, waitingBytes } = await vault.rekey({ recoveryCode })
  assert.ok(bytes > MiB && bytes < 4 * MiB, `${bytes} bytes were left to do`)
  assert.deepEqual([epoch, waitingBytes], [2, 0])
  assert.deepEqual([...new Set(owner.session.ledger.placements(vault.info.id).map((segment) => segment.epoch))], [2])
  same(await vault.get('a', { version }), large)
  same(await vault.get('a'), small)
})

function sharesAt(peer, vault) {
  using database = new DatabaseSync(join(network.peer(peer).dir, 'keyserver.db'), { readOnly: true })
  return database.prepare('SELECT count(*) AS n FROM shares WHERE vault = ?').get(vault.info.id).n
}

test('a reshare that is cut off at any step leaves the vault readable', async () => {
  const vault = await owner.createVault('cut off', light)
  await vault.put('a', 'still here')
  await network.add('keyserver')
  for (const step of ['keys.deal', 'codewords.keep', 'log.accept', 'log.learn']) {
    const doomed = network.client({ rootKey: owner.rootKey })
    const theirs = await doomed.vault('cut off')
    const cut = Promise.withResolvers()
    let calls = 0
    // The step's first two calls arrive. After that nothing does, and no answer comes back.
    const crash = network.intercept(async (call, next) => {
      if (call.from !== doomed.device || (calls === 0 && call.method !== step)) return next()
      if (++calls <= 2) await next()
      if (calls >= 2) cut.resolve()
      throw new Error('the client has crashed')
    })
    await Promise.all([cut.promise, theirs.reshare({ replace: [theirs.info.keyServers[0]] }).catch(() => {})])
    crash[Symbol.dispose]()
    const fresh = network.client({ like: owner }).byId(vault.info.id)
    same(await fresh.get('a'), 'still here')
    await fresh.put(step, 'and writable')
  }
})

test('after reshares the vault needs none of its first key servers, and their shares are erased', async () => {
  const vault = await owner.createVault('reshared', light)
  const bytes = random(MiB)
  await vault.put('a', bytes)
  const member = network.client()
  await vault.share(member.user, 'reader')
  const stale = await member.vault('reshared')
  const original = vault.info.keyServers
  for (const server of original) {
    await network.add('keyserver')
    using seen = meter(network)
    await vault.reshare({ replace: [server], recoveryCode })
    assert.equal(seen.sent + seen.received, 0)
    await eventually(() =>
      assert.deepEqual(
        [server, ...vault.info.keyServers].map((peer) => sharesAt(peer, vault)),
        [0, 1, 1, 1],
      ),
    )
    await network.stop(server)
  }
  assert.ok(!vault.info.keyServers.some((server) => original.includes(server)))
  same(await stale.get('a'), bytes)
  same(await (await network.client({ like: owner }).vault('reshared')).get('a'), bytes)
})
