import assert from 'node:assert/strict'
import { writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { setFlagsFromString } from 'node:v8'
import { runInNewContext } from 'node:vm'
import { memory } from '@libp2p/memory'
import { Key } from 'interface-datastore'
import { equalBytes } from '../../../crypto/bytes.ts'
import { systemRandom } from '../../../crypto/random.ts'
import { ProviderRecords } from '../../../network/host/discovery/provider-records.ts'
import { openStore } from '../../../network/host/store.ts'
import { makeInvitation } from '../../../network/membership/invitation.ts'
import { systemDisk } from '../../../platform/disk.ts'
import { freePort, freezablePeer } from './proxy.ts'
import { ask, eventually, hastyClock, message, patience, patientClock, testNetwork } from './test-network.ts'

const idsOf = (peers) => peers.map(({ id }) => id).sort()
const ready = async ({ host }, wanted, role = 'storage') => idsOf(await host.directory.ready(role, wanted))

async function heldBytes() {
  setFlagsFromString('--expose-gc')
  // Buffers are freed by a sweep that the next collection finishes.
  for (let i = 0; i < 2; i++) await runInNewContext('gc')({ type: 'major', execution: 'async' })
  return process.memoryUsage().arrayBuffers
}

/** Runs a clock a hundred times as fast until `work` is done. */
async function hurry(clock, work) {
  const timer = setInterval(() => clock.skip(1000), 10)
  return work.finally(() => clearInterval(timer))
}

test('a client finds the ready peers from one bootstrap address, and follows their changes', async (t) => {
  const network = await testNetwork(t)
  const storage = await network.peers(3)
  const keyServer = await network.peer({ fields: { roles: ['keyserver'], zone: 'attic' }, freeBytes: 0 })
  const folder = network.folder()
  const client = await network.client({ disk: systemDisk(folder) })
  assert.deepEqual(client.host.connections(), [])

  assert.deepEqual(await ready(client, 3), idsOf(storage))
  assert.equal(client.host.connections().length, 1)
  const [known] = await client.host.directory.ready('keyserver', 1)
  assert.deepEqual([known.id, known.name, known.zone], [keyServer.id, keyServer.name, 'attic'])

  storage.push(await network.peer())
  assert.deepEqual(await ready(client, 4), idsOf(storage))
  assert.deepEqual(await ready(storage[1], 4), idsOf(storage))

  await ask(client, storage[1])
  storage[1].host.announce(0)
  await eventually(() => client.host.directory.known(storage[1].id).state === 'full')
  assert.equal((await ready(client, 4)).length, 3)
  storage[1].host.announce(5)
  await eventually(() => client.host.directory.known(storage[1].id).freeBytes === 5)

  await t.test('it starts warm, and needs the bootstrap peer no more', async () => {
    await storage[0].host.stop()
    await network.restart(client)
    assert.deepEqual(await ready(client, 4), idsOf(storage))
    assert.deepEqual(client.host.connections(), [])
    const late = await network.peer({ network: { ...network.card, bootstrap: storage[2].host.addresses() } })
    assert.ok((await ready(client, 5)).includes(late.id))
  })

  await t.test('with a damaged cache it starts cold, and says why it finds nobody', async () => {
    await client.host.stop()
    writeFileSync(join(folder, 'network.db'), systemRandom(8192))
    await network.restart(client)
    await assert.rejects(ready(client, 1), { name: 'UnavailableError', message: /127\.0\.0\.1.*connection refused/ })
  })
})

test('a survey lists full, refused, dead and frozen peers with their reasons', async (t) => {
  const network = await testNetwork(t)
  const [, dead] = await network.peers(3, (index) => ({ freeBytes: index === 2 ? 0 : 1 }))
  const tampered = await network.peer({ machine: await network.boot() })
  const frozen = await freezablePeer(t, network)
  const clock = hastyClock()
  const client = await network.client({ clock })
  assert.deepEqual(
    (await client.host.directory.survey()).map(({ state }) => state),
    ['ready', 'ready', 'full', 'ready', 'ready'],
  )

  await Promise.all([dead.host.stop(), tampered.machine.tamper()])
  frozen.proxy.freeze()
  const survey = client.host.directory.survey()
  await eventually(() => [dead, tampered].every(({ id }) => client.host.directory.known(id).reason))
  await eventually(() => client.host.directory.known(dead.id).reason === 'connection refused')
  clock.skip(4000)
  const reports = new Map((await survey).map((report) => [report.id, `${report.state}: ${report.reason}`]))
  assert.equal(reports.get(dead.id), 'unreachable: connection refused')
  assert.match(reports.get(tampered.id), /^refused: PCR 15 is not in an approved state/)
  assert.match(reports.get(frozen.id), /^unreachable: no answer in/)

  frozen.proxy.thaw()
  await eventually(async () => (await ready(client, 3)).includes(frozen.id))
})

test('a frozen bootstrap peer holds up neither the ready list nor a lookup, and calls to it end', async (t) => {
  const network = await testNetwork(t)
  const frozen = await freezablePeer(t, network)
  const [second, provider] = await network.peers(2)
  network.card.bootstrap.push(...second.host.addresses())
  await provider.host.directory.provide('a vault')
  const clock = hastyClock()
  const connected = await network.client({ clock })
  await ask(connected, frozen)
  frozen.proxy.freeze()

  // With no timeout of seconds ever firing, waiting for the frozen peer would never end.
  const cold = await network.client({ clock: patientClock })
  assert.equal((await ready(cold, 3)).length, 3)
  assert.deepEqual(await cold.host.directory.providers('a vault'), [provider.id])
  await assert.rejects(hurry(clock, ask(connected, frozen)), { message: 'it stopped answering' })
})

test('provider records outlive their holders and their provider, and guests can look them up', async (t) => {
  const network = await testNetwork(t)
  const peers = await network.peers(6, () => ({ disk: network.disk() }))
  const [first, second] = peers.slice(1, 3)
  await Promise.all([first, second].map(({ host }) => host.directory.provide('a vault')))
  const { token } = makeInvitation(network.authority, { network: network.card, authorityAddresses: [] }, systemRandom)
  const lookUp = async (topic) => (await (await network.guest({ token })).host.directory.providers(topic)).sort()
  assert.deepEqual(await lookUp('a vault'), idsOf([first, second]))
  assert.deepEqual(await lookUp('another vault'), [])

  const listen = network.card.bootstrap.map((address) => address.split('/p2p')[0])
  await Promise.all(peers.map(({ host }) => host.stop()))
  await assert.rejects(lookUp('a vault'), { name: 'UnavailableError' })
  await network.restart(peers[0], { listen })
  assert.deepEqual(await lookUp('a vault'), idsOf([first, second]))

  await network.restart(peers[0], { listen, disk: undefined })
  await network.restart(first)
  assert.ok((await lookUp('a vault')).includes(first.id))
})

test('a withdrawn record is gone, and a client can publish none', async (t) => {
  const network = await testNetwork(t)
  const first = await network.peer()
  for (const topic of ['kept', 'dropped']) await first.host.directory.provide(topic)
  await first.host.directory.withdraw('dropped')
  const second = await network.peer()
  const client = await network.client()
  await assert.rejects(client.host.directory.provide('kept'), /only a peer/)
  assert.deepEqual(await client.host.directory.providers('dropped'), [])
  assert.deepEqual(await second.host.directory.providers('kept'), [first.id])

  const records = new ProviderRecords(openStore(undefined), (id) => id === first.id)
  const put = (key) => records.put(new Key(key), Uint8Array.of(1))
  put(`/dht/provider/topic/${first.id}`)
  for (const key of [`/dht/provider/topic/${client.id}`, '/dht/record/anything'])
    assert.throws(() => put(key), /only peers/)
})

test('a peer behind NAT answers a circuit from a peer with a direct one', async (t) => {
  const network = await testNetwork(t)
  await network.peer()
  const hidden = await network.peer({ listen: [], behindNat: true })
  await eventually(() => hidden.host.addresses().length === 1)
  const open = await freezablePeer(t, network)
  assert.equal(await ask(open, hidden), 'peer hello')
  await eventually(() => open.host.connections().filter(({ id }) => id === hidden.id).length === 2)
  const before = open.proxy.bytes
  await open.host.transport.call(hidden.id, 'echo', message('', [systemRandom(2 ** 20)]), patience())
  assert.ok(open.proxy.bytes - before > 2 ** 20, 'the piece went through the carrier')
})

test('in a network larger than a neighbourhood, a moved peer and a record are found through the DHT', async (t) => {
  let ports = 0
  const network = await testNetwork(t, { transports: [memory()], listen: () => `/memory/directory-${ports++}` })
  const peers = await network.peers(26)
  const client = await network.client()
  assert.equal((await ready(client, 26)).length, 26)
  const moved = peers.at(-1)
  assert.ok(moved.host.connections().length < 25)
  await network.restart(moved, { listen: ['/memory/directory-moved'] })
  await moved.host.directory.provide('a vault')
  assert.equal(await ask(client, moved), 'client hello')
  assert.deepEqual(await client.host.directory.providers('a vault'), [moved.id])
})

test('a peer behind NAT takes whole pieces through a carrier, with the handshake end to end', async (t) => {
  const network = await testNetwork(t)
  const carriers = await network.peers(3)
  const hidden = await network.peer({ machine: await network.boot(), listen: [], behindNat: true })
  const carrierIds = () => hidden.host.addresses().map((address) => /p2p\/(\w+)\/p2p-circuit/.exec(address)[1])
  await eventually(() => carrierIds().length === 2)
  const client = await network.client()
  await client.host.directory.survey()
  const piece = systemRandom(2 ** 20)
  const sendPieces = async () => {
    const calls = Array.from({ length: 16 }, () =>
      client.host.transport.call(hidden.id, 'echo', message('', [piece]), patience()),
    )
    for (const { body } of await Promise.all(calls)) assert.ok(equalBytes(body, piece))
  }
  const before = await heldBytes()
  await sendPieces()
  assert.ok((await heldBytes()) - before < 8 * 2 ** 20, 'the carrier keeps what it has passed on')
  assert.ok(hidden.accepted.some(({ id }) => id === client.id))

  const lost = carrierIds()
  await Promise.all(carriers.filter(({ id }) => lost.includes(id)).map(({ host }) => host.stop()))
  await eventually(() => carrierIds().length === 1 && !lost.includes(carrierIds()[0]))
  await eventually(() => ask(client, hidden).catch(() => false))
  await sendPieces()

  await hidden.machine.tamper()
  const cold = await network.client({ network: { ...network.card, bootstrap: hidden.host.addresses() } })
  await assert.rejects(ask(cold, hidden), { name: 'DeniedError', message: /PCR 15 is not in an approved state/ })
})

test('peers are reached at DNS names and IPv6 addresses', async (t) => {
  const network = await testNetwork(t)
  const port = await freePort()
  const named = await network.peer({
    listen: [`/ip4/127.0.0.1/tcp/${port}`],
    announceAddresses: [`/dns4/localhost/tcp/${port}`],
  })
  const client = await network.client()
  assert.match(network.card.bootstrap[0], /^\/dns4\/localhost/)
  assert.equal(await ask(client, named), 'client hello')
  if (!(await freePort('::1').catch(() => 0))) return t.diagnostic('this machine has no IPv6 loopback')
  assert.equal(await ask(client, await network.peer({ listen: ['/ip6/::1/tcp/0'] })), 'client hello')
})
