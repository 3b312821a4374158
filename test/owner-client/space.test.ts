import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { MiB, same } from '../support/bytes.ts'
import { LocalNetwork } from '../support/local-network.ts'

const random = seededRandom('space')
const light = { code: { k: 1, n: 2 }, threshold: { t: 1, m: 1 }, keepMs: 0 }

test("peers refuse what is past a user's quota, across vaults and restarts, until space is freed", async () => {
  await using network = await LocalNetwork.start({ storage: 2, keyservers: 1 })
  const client = network.client({ quotaBytes: MiB })
  const [first, second] = [await client.createVault('first', light), await client.createVault('second', light)]
  await first.put('a', random(700_000))
  await network.stop('storage-1', 'storage-2')
  for (const name of ['storage-1', 'storage-2']) await network.start(name)
  await assert.rejects(second.put('b', random(700_000)), {
    name: 'DeniedError',
    message: /quota of 1.0 MiB is used up/,
  })
  await (await network.client().createVault('other user', light)).put('c', random(700_000))
  await first.remove('a')
  await first.prune()
  await second.put('b', random(700_000))
})

test('a full peer leaves the ready list and keeps serving, writes go elsewhere, and it returns when it has room', async () => {
  await using network = await LocalNetwork.start({ storage: 1, keyservers: 1 })
  const small = await network.add('storage', { capacityBytes: MiB })
  const client = network.client()
  const vault = await client.createVault('v', light)
  const stateOfSmall = async () => (await client.peers()).find(({ id }) => id === small.id).state
  const bytes = random(700_000)
  await vault.put('a', bytes)
  await assert.rejects(vault.put('b', random(700_000)), { kind: 'unavailable', message: /storage-2 .*it is full/ })
  assert.equal(await stateOfSmall(), 'full')
  assert.match(small.problems.get('full'), /Raise `capacity`/)

  const spare = await network.add('storage')
  const { content } = await vault.put('b', random(700_000))
  assert.ok(vault.locate(content)[0].pieces.some(({ peer }) => peer === spare.id))
  await network.stop('storage-1')
  same(await vault.get('a'), bytes)
  await network.start('storage-1')

  await vault.remove('a')
  await vault.prune()
  assert.equal(await stateOfSmall(), 'ready')
  assert.equal(small.problems.size, 0)
})
