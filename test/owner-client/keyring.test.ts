import assert from 'node:assert/strict'
import { test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { Keyring, keyCheckOf, wrapKeys } from '../../owner-client/parts/keys/keyring.ts'

const random = seededRandom('keyring')
const keys = [random(32), random(32), random(32)]

/** A keyring over three epochs, of which each carries the key that `carried` gives for the one before. */
function keyringOver(carried) {
  const epochs = keys.map((key, i) => ({
    capsule: { epoch: i + 1 },
    keyCheck: keyCheckOf(key),
    earlierKeys: wrapKeys(key, i > 0 ? [{ epoch: i, key: carried(i) }] : [], random),
  }))
  const opened = []
  const openEpoch = async (_, { capsule }) => {
    opened.push(capsule.epoch)
    return keys[capsule.epoch - 1]
  }
  return { opened, keyring: new Keyring({ log: { state: { epochs, rescues: [] } }, openEpoch }) }
}

test('the latest capsule opens every epoch', async () => {
  const { keyring, opened } = keyringOver((epoch) => keys[epoch - 1])
  for (const epoch of [1, 2, 3]) assert.deepEqual([...(await keyring.key(epoch))], [...keys[epoch - 1]])
  assert.deepEqual(opened, [3])
})

test("where a writer carried a wrong key, the epoch's own capsule is opened", async () => {
  const { keyring, opened } = keyringOver((epoch) => (epoch === 2 ? random(32) : keys[epoch - 1]))
  assert.deepEqual([...(await keyring.key(2))], [...keys[1]])
  assert.deepEqual(opened, [3, 2])
})
