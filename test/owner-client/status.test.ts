import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { test } from 'node:test'
import { Client } from '../../owner-client/client.ts'
import { vaultsToReport } from '../../owner-client/vaults-to-report.ts'
import { forge, Scene, spoil } from '../support/audit-scene.ts'
import { LocalNetwork } from '../support/local-network.ts'
import { backUp, filesIn, fillableDisks, rotShare } from '../support/peer-disks.ts'

const twoOfFour = { code: { k: 2, n: 4 } }
const ailing = ({ checks }) => Object.fromEntries(Object.entries(checks).filter(([, health]) => health !== 'healthy'))
const survives = (survivesPeers, survivesKeyServers) => ({ possible: true, survivesPeers, survivesKeyServers })
const impossible = { ...survives(0, 0), possible: false }

/** Runs one command on the home of the scene's client, and returns its warnings about the vault's margin. */
async function command({ network, client: { session, home } }, work) {
  const warnings = []
  const place = network.surroundings(
    { kind: 'client', id: session.device.device, device: session.device },
    session.identity,
    home,
  )
  const link = { allowsSoftwareTpms: () => true, stop: async () => {} }
  const client = new Client(place, session.certificate, { onWarning: ({ message }) => warnings.push(message) }, link)
  try {
    await work(await client.currentVault('files'))
  } finally {
    await client.close()
  }
  return warnings.filter((warning) => warning.includes('unreadable'))
}

test('health is the worst of its parts: a rotten share degrades it, and too few key servers get a report', async () => {
  await using scene = await Scene.start({ storage: 4 }, { ...twoOfFour, heal: 'off' })
  const { network, vault } = scene
  await vault.put('a', 'text')
  const whole = await vault.status()
  assert.deepEqual([whole.health, whole.reading, whole.writing], ['healthy', survives(2, 1), survives(1, 1)])

  rotShare(network.peer('key-1'))
  const rotten = await vault.status()
  assert.deepEqual([rotten.health, ailing(rotten), rotten.keyServers.survives], ['degraded', { shares: 'degraded' }, 0])
  assert.match(rotten.warnings.join(), /key-1 has a damaged share.*strew vault reshare files/)

  rotShare(network.peer('key-2'))
  const [nameless] = await vaultsToReport(network.client({ like: scene.client }))
  assert.deepEqual(ailing(await nameless.status()), { shares: 'unreadable' })

  await network.stop('key-1', 'key-2')
  const [known] = await vaultsToReport(scene.client, 'files')
  const { health, log, reading, writing } = await known.status()
  assert.deepEqual([health, log.failure.kind, reading, writing], ['unreadable', 'unavailable', impossible, impossible])
})

test('a 2/3 vault says that one loss stops its writes, and afterwards that it refuses them', async () => {
  await using scene = await Scene.start({ storage: 3 }, { code: { k: 2, n: 3 } })
  await scene.vault.put('a', 'text')
  const before = await scene.vault.status()
  assert.deepEqual([before.health, before.reading, before.writing], ['healthy', survives(1, 1), survives(0, 1)])
  assert.match(before.warnings.join(), /one loss stops writes/)
  await scene.network.stop('storage-1')
  const after = await scene.vault.status()
  assert.deepEqual([after.reading, after.writing], [survives(0, 1), impossible])
  await assert.rejects(scene.vault.put('b', 'more'), { kind: 'unavailable' })
})

test('holders that were restored from backups count for what they have, and unchecked ones are never healthy', async () => {
  await using scene = await Scene.start({ storage: 4 }, twoOfFour)
  const { network, vault } = scene
  {
    using _ = network.intercept(async (call, next) => {
      const answer = await next()
      if (call.method === 'audits.holdings') answer.reply.inventory = undefined
      return answer
    })
    assert.deepEqual(ailing(await vault.status()), { codewords: 'degraded' })
    await vault.audit()
    assert.equal((await vault.status()).health, 'healthy')
  }
  const restores = []
  for (const name of ['storage-1', 'storage-2', 'storage-3']) restores.push(await backUp(network, name))
  await vault.put('a', 'text')
  const seen = []
  for (const restore of restores) {
    await restore()
    const { health, reading } = await vault.status()
    seen.push([health, reading.survivesPeers])
  }
  assert.deepEqual(seen, [
    ['degraded', 1],
    ['degraded', 0],
    ['unreadable', 0],
  ])
})

test('what a read finds counts in a later status, though the holder does not admit it, until it is repaired', async () => {
  await using scene = await Scene.start({ storage: 4 }, twoOfFour)
  const [first] = await scene.pieces(await scene.put('a', 'text'))
  await forge(first, spoil)
  assert.deepEqual(await command(scene, (vault) => vault.get('a')), [])
  const status = await scene.vault.status()
  assert.deepEqual([ailing(status), status.reading.survivesPeers], [{ pieces: 'degraded' }, 1])
  await scene.vault.repair()
  assert.equal((await scene.vault.status()).health, 'healthy')
})

test('full key servers, and a certificate that runs out, degrade a vault that can still be read', async () => {
  await using network = new LocalNetwork()
  const disks = fillableDisks(network)
  for (const role of ['storage', 'keyserver']) await network.add(role)
  const client = network.client()
  const vault = await client.createVault('v', { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } })
  disks.fill([network.peer('key-1')])
  const { directory } = client.session
  const { known } = directory
  directory.known = (peer) => ({ ...known(peer), expiresAtMs: network.clock.now() + 86_400_000 })
  const status = await vault.status()
  assert.deepEqual(ailing(status), { log: 'degraded', certificates: 'degraded' })
  assert.deepEqual([status.reading, status.writing], [survives(0, 0), impossible])
})

test('any command warns once while a vault is one loss from unreadable, with no call of its own', async () => {
  await using scene = await Scene.start({ storage: 4 }, twoOfFour)
  const { network } = scene
  const pieces = await scene.pieces(await scene.put('a', 'text'))
  const look = (vault) => vault.stat('a')
  assert.deepEqual(await command(scene, look), [])
  await network.stop('key-1')
  assert.match(
    (await command(scene, look)).join('|'),
    /^"files" is one loss from[^|]*key-1.*strew vault reshare files[^|]*$/,
  )
  await network.start('key-1')
  assert.deepEqual(await command(scene, look), [])

  for (const { host } of pieces.slice(2)) rmSync(filesIn(host, 'pieces')[0])
  assert.deepEqual(await command(scene, (vault) => vault.status()), [])
  {
    using seen = scene.record()
    assert.match((await command(scene, look)).join(), /one loss from.*strew repair files/s)
    assert.deepEqual([...new Set(seen.calls.map(({ method }) => method))], ['log.head'])
  }
  assert.deepEqual(await command(scene, (vault) => vault.repair()), [])
  assert.deepEqual(await command(scene, look), [])
})

test('a vault that was made with nothing to spare is not warned of at every command', async () => {
  await using scene = await Scene.start(
    { storage: 1, keyservers: 1 },
    { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } },
  )
  assert.deepEqual(await command(scene, (vault) => vault.put('a', 'text')), [])
  assert.match((await scene.vault.status()).warnings.join(), /made with no redundancy/)
})
