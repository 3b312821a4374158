import assert from 'node:assert/strict'
import { rmSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, test } from 'node:test'
import { eventually, startDevnet } from '../support/devnet.ts'

const noPassphrase = { env: { STREW_AUTHORITY_PASSPHRASE_FILE: '' } }
let network, operator, owner, vault

// Each test goes on from the network that the one before it left. The authority is not served in any.
before(async () => {
  network = await startDevnet({ storage: 3, keyservers: 1, auditors: 0 })
  operator = network.operator
  owner = await network.user()
  await network.stop('authority')
  await owner.ok(['vault', 'create', 'v', '--code', '1/2', '--threshold', '1/1'])
  await owner.ok(['put', '-', 'v:a'], { input: 'a file' })
  vault = (await owner.json(['vault', 'ls']))[0].id
})
after(() => network.close())

async function peersByName(options = noPassphrase) {
  const { peers } = await operator.json(['authority', 'status'], options)
  return Object.fromEntries(peers.map((peer) => [peer.name, peer]))
}

async function holders() {
  const [{ pieces }] = (await owner.json(['stat', 'v:a'])).segments
  return pieces.map(({ peer }) => network.peer(peer))
}

test('status tells a dead peer from a live one at once, with no passphrase', async () => {
  const alive = (await peersByName())['storage-3']
  assert.deepEqual([alive.status, alive.format, typeof alive.usedBytes], ['up', 2, 'number'])
  await network.stop('storage-3')
  const peers = await peersByName()
  const dead = peers['storage-3']
  assert.deepEqual([dead.status, dead.lastSeen, dead.release], ['down', alive.lastSeen, alive.release])
  assert.deepEqual([peers['key-1'].status, peers['key-1'].freeBytes], ['up', null])
  const listed = (await owner.json(['peers'])).find(({ name }) => name === 'key-1')
  assert.deepEqual([listed.format, listed.release], [2, alive.release])
})

test("a folder of an earlier release calls no peer up until it has had the authority's key", async () => {
  rmSync(join(network.status().authority.dir, 'guest-token'))
  assert.equal((await peersByName())['key-1'].status, 'unchecked')
  assert.equal((await peersByName({}))['key-1'].status, 'up')
})

test('a peer that is off takes up its new role when it is back', async () => {
  const { taken } = await operator.json(['authority', 'role', 'storage-3', '--add', 'keyserver'])
  assert.equal(taken, false)
  await network.start('storage-3')
  assert.deepEqual((await network.nodeStatus('storage-3')).roles, ['storage', 'keyserver'])
  await eventually(() => owner.ok(['vault', 'create', 'two', '--code', '1/2', '--threshold', '2/2']))
})

test('a running daemon takes up a role, and its neighbours let it act in it', async () => {
  const { pid, peerId } = network.peer('key-1')
  const { roles, taken } = await operator.json(['authority', 'role', 'key-1', '--add', 'auditor'])
  assert.deepEqual([roles, taken], [['keyserver', 'auditor'], true])
  const status = await network.nodeStatus('key-1')
  assert.deepEqual([status.roles, status.peerId, status.daemon.pid, status.faults], [roles, peerId, pid, []])
  for (const name of ['v', 'two']) await owner.ok(['audit', 'delegate', name, 'key-1'])
})

test('a drain says what is in its way, and lets the machine go only when nothing is left', async () => {
  const held = await holders()
  const leaving = held.find(({ name }) => name !== 'storage-3')
  const spare = ['storage-1', 'storage-2', 'storage-3'].find((name) => !held.some((peer) => peer.name === name))
  await operator.ok(['node', 'drain', '--no-wait', '--dir', network.peer(spare).dir])
  await eventually(async () => assert.equal((await peersByName())[spare].freeBytes, 0))
  const draining = operator.start(['node', 'drain', '--dir', leaving.dir])
  await eventually(() => assert.match(draining.stderr(), /Still to move: 1 piece.*Enrol one more/s))
  await operator.ok(['node', 'drain', '--cancel', '--dir', network.peer(spare).dir])
  const { code, stdout } = await draining.done
  assert.equal(code, 0)
  assert.match(stdout, /It may be switched off/)
  assert.ok(!(await holders()).some(({ name }) => name === leaving.name))

  await network.stop(leaving.name)
  const stale = await operator.run(['node', 'drain', '--dir', leaving.dir])
  assert.deepEqual([stale.code, stale.stdout], [5, ''])
  const { atRisk, unknown } = await operator.json(['authority', 'revoke', leaving.name])
  assert.deepEqual([atRisk, unknown], [[], []])
})

test('revoke warns of a vault at risk, says what it cannot find out, and revokes all the same', async () => {
  const [holder] = (await holders()).filter(({ name }) => name !== 'storage-3')
  const tried = await operator.ok(['authority', 'revoke', holder.name, '--dry-run'])
  assert.match(tried.stderr, new RegExp(`${vault} +one loss from unreadable: no spare piece.*strew node drain`, 's'))
  await network.tamper(holder.name)
  assert.equal((await peersByName())[holder.name].status, 'refused')
  await network.stop('key-1')
  const { stdout, stderr } = await operator.ok(['authority', 'revoke', 'storage-3'])
  assert.match(stderr, /unreadable: .*2 key shares too few.*could not be found out:\s+key-1 is down/s)
  assert.match(stdout, /storage-3 is revoked/)
})
