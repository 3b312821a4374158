import assert from 'node:assert/strict'
import { test } from 'node:test'
import { openStore } from '../../../network/host/store.ts'
import { systemClock } from '../../../platform/clock.ts'
import { ask, eventually, testNetwork } from './test-network.ts'

const ahead = { ...systemClock, now: () => Date.now() + 90 * 86_400_000 }

function withStore(disk, work) {
  const store = openStore(disk)
  try {
    return work(store)
  } finally {
    store.close()
  }
}

const longLived = { fields: { expiresAtMs: Date.now() + 1e11 } }

test('a peer whose clock was ahead is heard again, even from a folder that has forgotten that', async (t) => {
  const network = await testNetwork(t)
  const witness = await network.peer(longLived)
  const book = witness.host.directory
  const peer = await network.peer({ ...longLived, clock: ahead, freeBytes: 0 })
  await eventually(() => book.known(peer.id)?.state === 'full')
  await network.restart(peer, { clock: systemClock })
  await eventually(() => book.known(peer.id).state === 'ready')
  assert.equal(await ask(await network.client(), peer), 'client hello')
})

test('provider records that were published while the clock was ahead are published again', async (t) => {
  const network = await testNetwork(t)
  await network.peer(longLived)
  const disk = network.disk()
  const peer = await network.peer({ ...longLived, disk, clock: ahead })
  const dueMs = () => withStore(disk, (store) => store.get('SELECT due_ms FROM topics').due_ms)
  await peer.host.directory.provide('a vault')
  await eventually(() => dueMs() > ahead.now())
  await network.restart(peer, { clock: systemClock })
  await eventually(() => dueMs() < Date.now() + 86_400_000)
})

test('a flipped bit in a stored announcement is not believed, and does not keep the true one out', async (t) => {
  const network = await testNetwork(t)
  const [first, second] = await network.peers(2)
  const disk = network.disk()
  const client = await network.client({ disk })
  await client.host.directory.survey()
  const { encryptionKey } = client.host.directory.known(first.id)
  await client.host.stop()
  withStore(disk, (store) => {
    const body = Buffer.from(store.get('SELECT body FROM announcements WHERE peer = ?', first.id).body)
    body[body.indexOf(encryptionKey)] ^= 1
    store.run('UPDATE announcements SET body = ? WHERE peer = ?', body, first.id)
    store.run('UPDATE announcements SET issued_ms = issued_ms | (1 << 60) WHERE peer = ?', second.id)
  })
  await network.restart(client)
  assert.equal(client.host.directory.known(first.id), undefined)
  await client.host.directory.survey()
  await network.restart(client)
  assert.deepEqual([...client.host.directory.known(first.id).encryptionKey], [...encryptionKey])
  assert.ok(client.host.directory.known(second.id))
})

test("a flipped bit in a stored policy's number does not keep a later policy off the disk", async (t) => {
  const network = await testNetwork(t)
  const disk = network.disk()
  const client = await network.client({ disk })
  withStore(disk, (store) => store.run('UPDATE policies SET number = number | (1 << 60)'))
  await network.restart(client)
  client.host.adoptPolicy(network.nextPolicy())
  await network.restart(client)
  assert.equal(client.host.policy().number, 2)
})

test('a provider record that has rotted does not hide the others', async (t) => {
  const network = await testNetwork(t)
  const disk = network.disk()
  const peer = await network.peer({ disk })
  await peer.host.directory.provide('a vault')
  await eventually(() => withStore(disk, (store) => store.get('SELECT key FROM provider_records')))
  withStore(disk, (store) => {
    store.run("INSERT INTO provider_records SELECT key || '!', provider, value FROM provider_records")
    store.run("UPDATE provider_records SET value = x'ffff'")
  })
  assert.deepEqual(await peer.host.directory.providers('a vault'), [peer.id])
})
