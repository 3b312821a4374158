import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { recoveryCodeOf } from '../../crypto/recovery/code.ts'
import { proveShare, wrongShareProofs } from '../../crypto/threshold/share-proof.ts'
import { dealKey } from '../../crypto/threshold/sharing.ts'
import { call } from '../../network/rpc.ts'
import { keyMethods } from '../../protocol/keys/protocol.ts'
import { same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'
import { behindBack, fillableDisks, rotShare } from '../support/peer-disks.ts'

const random = seededRandom('shares')
const small = { code: { k: 1, n: 2 }, threshold: { t: 2, m: 3 } }

async function askProof(network, asker, vault, name) {
  const { id, head, committee } = vault.open.log.state
  const request = { vault: id, seq: head.seq, committee, nonce: random(32) }
  const server = network.peer(name).id
  const { status, proof } = await call(asker, server, keyMethods.prove, request)
  const proofs = proof ? [{ index: committee.servers.indexOf(server) + 1, proof }] : []
  assert.deepEqual(wrongShareProofs({ commitments: committee.commitments, nonce: request.nonce }, proofs), [])
  return status
}

test('a proof of a share holds for that share, key and nonce, and for no other', () => {
  const { commitments, shares } = dealKey(2, 3, random)
  const challenge = { commitments, nonce: random(32) }
  const right = { index: 1, proof: proveShare(challenge, 1, shares[0], random) }
  const wrong = [
    { index: 2, proof: right.proof },
    { index: 2, proof: proveShare(challenge, 2, shares[0], random) },
    { index: 1, proof: proveShare({ commitments, nonce: random(32) }, 1, shares[0], random) },
    { index: 1, proof: new Uint8Array(64) },
  ]
  assert.deepEqual(wrongShareProofs(challenge, [right, ...wrong]), wrong)
})

test('a key server proves its share to members and the auditor, owns up to rot, and votes for the reshare', async () => {
  await using network = await LocalNetwork.start({ storage: 2, keyservers: 3, auditors: 1 })
  const owner = network.client()
  const vault = await owner.createVault('v', { ...small, heal: 'off' })
  await vault.put('a', 'text')
  assert.equal(await askProof(network, network.peer('auditor-1').place, vault, 'key-1'), 'proved')
  await assert.rejects(askProof(network, network.client().session, vault, 'key-1'), { kind: 'denied' })

  await network.stop('key-1')
  rotShare(network.peer('key-1'))
  await network.start('key-1')
  assert.ok(network.peer('key-1').events.some(({ event }) => event === 'a share is damaged'))
  assert.equal(await askProof(network, owner.session, vault, 'key-1'), 'damaged')
  await network.add('keyserver')
  await network.stop('key-2')
  await vault.reshare()
  assert.equal(await askProof(network, owner.session, vault, 'key-1'), 'proved')
  same(await (await network.client({ like: owner }).vault('v')).get('a'), 'text')
})

test('rot beside a share neither hides it nor gets it erased, whether it is current or retained', async () => {
  await using network = await LocalNetwork.start({ storage: 1, keyservers: 1 })
  const owner = network.client()
  const vault = await owner.createVault('v', { code: { k: 1, n: 1 }, threshold: { t: 1, m: 1 } })
  await vault.reshare()
  const server = network.peer('key-1')
  const rows = () =>
    behindBack(server, 'SELECT vault, public_key, servers, share, stage, retained_until_ms FROM shares')
  const before = rows()
  assert.equal(before.length, 2)
  for (const rot of [
    "stage = 'replaced', confirmed = 1",
    'retained_until_ms = 0, confirmed = 1',
    'retained_until_ms = 1 << 62',
    'public_key = flip(public_key)',
    "vault = 'f' || vault",
    "servers = 'x'",
  ]) {
    await network.stop('key-1')
    behindBack(server, `UPDATE shares SET ${rot}`)
    await network.start('key-1')
    await vault.setKeep(86_400_000)
    assert.equal(await askProof(network, owner.session, vault, 'key-1'), 'proved', rot)
    assert.deepEqual(rows(), before, rot)
  }
})

test('full key servers start, serve reads, prune, unshare and reshare, and refuse new data with the reason', async () => {
  await using network = new LocalNetwork()
  const disks = fillableDisks(network)
  for (const role of ['storage', 'storage', 'keyserver', 'keyserver', 'keyserver']) await network.add(role)
  const servers = network.peers.slice(2)
  const owner = network.client()
  const approval = { recoveryCode: recoveryCodeOf(owner.rootKey.exportSeed()) }
  const vault = await owner.createVault('v', { ...small, keepMs: 0 })
  const { user } = network.client()
  await vault.share(user, 'reader')
  await vault.put('a', 'text')
  await vault.put('b', random(5000))

  disks.fill(servers)
  await network.stop('key-1')
  await network.start('key-1')
  same(await (await network.client({ rootKey: owner.rootKey }).vault('v')).get('a'), 'text')
  await assert.rejects(vault.put('c', 'more'), { kind: 'unavailable', message: /key-\d .*its disk is full/ })
  await assert.rejects(owner.createVault('w', small), { message: /its disk is full/ })
  await vault.delete('b')
  assert.ok((await vault.prune(approval)).freedBytes >= 5000)
  await vault.unshare(user)
  await vault.reshare()
  assert.ok(servers.every(({ problems }) => /the disk is full/.test(problems.get('keyserver-full'))))

  disks.empty(servers)
  await vault.put('c', 'more')
  assert.ok(servers.some(({ problems }) => !problems.has('keyserver-full')))
})
