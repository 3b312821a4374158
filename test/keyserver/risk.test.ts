import assert from 'node:assert/strict'
import { after, before, test } from 'node:test'
import { peerIdOf } from '../../crypto/ids.ts'
import { systemRandom } from '../../crypto/random.ts'
import { SigningKey } from '../../crypto/signature.ts'
import { call } from '../../network/rpc.ts'
import { riskMethod } from '../../protocol/audit/risk.ts'
import { LocalNetwork } from '../support/local-network.ts'

const authority = new SigningKey(systemRandom(32))
let network, owner, vault

before(async () => {
  network = await LocalNetwork.start({ storage: 4, keyservers: 3 })
  network.peer('key-1').place.authorityKey = authority.publicKey
  owner = network.client()
  vault = await owner.createVault('v', { code: { k: 2, n: 4 }, threshold: { t: 2, m: 3 } })
  await vault.put('a', 'a file')
})
after(() => network[Symbol.asyncDispose]())

const guest = (key) => network.surroundings({ kind: 'guest', id: peerIdOf(key.publicKey) }, key, network.scratch())

function ask(leaving, down = [], line = guest(authority)) {
  const remaining = network.peers.filter(({ name }) => !down.includes(name)).map(({ id }) => id)
  return call(line, network.peer('key-1').id, riskMethod, { leaving: network.peer(leaving).id, remaining })
}

test('a vault is named only where the leaving peer and those that are down leave it nothing to spare', async () => {
  const { risks, complete } = await ask('storage-1')
  assert.deepEqual([risks, complete], [[], true])
  assert.deepEqual((await ask('key-2', ['storage-1', 'storage-2'])).risks, [{ vault: vault.info.id, shares: 0 }])
  assert.deepEqual((await ask('key-2', ['key-3'])).risks, [{ vault: vault.info.id, shares: -1 }])
  assert.equal((await ask('storage-1', ['storage-2'])).risks[0].pieces, 0)
  const [lost] = (await ask('storage-1', ['storage-2', 'storage-3'])).risks
  assert.deepEqual(lost, { vault: vault.info.id, pieces: -1, codewords: -1 })
})

test('nobody but the authority is told', async () => {
  for (const line of [guest(new SigningKey(systemRandom(32))), owner.session, network.peer('key-2').place])
    await assert.rejects(ask('key-2', [], line), { kind: 'denied', message: /only the authority/ })
})
