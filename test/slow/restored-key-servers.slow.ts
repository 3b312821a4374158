import assert from 'node:assert/strict'
import { test } from 'node:test'
import { backUpKeyServers, silenceWitnesses, startAll, text, vaultOnTwoDevices, write } from '../support/forks.ts'
import { backUp } from '../support/peer-disks.ts'

const keyServers = [1, 2, 3, 4, 5].map((number) => `key-${number}`)

async function giveCounters(network) {
  for (const name of keyServers) {
    let value
    const advance = async () => {
      value = (value ?? 40) + 1
      return value
    }
    network.peer(name).counter = { read: async () => value, advance }
    await network.stop(name)
    await network.start(name)
  }
}

/** key-1 votes for a write with key-2 and key-3, and forgets it. Then only it and the two that were away run. */
async function forgetAWrite({ network, first }) {
  const restore = await backUp(network, 'key-1')
  await network.stop('key-4', 'key-5')
  await write(first, 'a', 'from the first device')
  await network.stop('key-1', 'key-2', 'key-3')
  await restore()
  await startAll(network, 'key-4', 'key-5')
}

async function assertMendsItself({ network, first, second, newDevice }, refusal) {
  await assert.rejects(write(second, 'b', 'too early'), refusal)
  assert.equal(await text(second, 'oldest'), 'oldest')
  await startAll(network, 'key-2', 'key-3')
  await write(second, 'b', 'from the second device')
  for (const vault of [first, second, await newDevice()]) {
    assert.equal(await text(vault, 'a'), 'from the first device')
    assert.equal(await text(vault, 'b'), 'from the second device')
  }
}

test('the storage peers keep a restored key server from forking the log', async (t) => {
  const scene = await vaultOnTwoDevices(t)
  await forgetAWrite(scene)
  await assertMendsItself(scene, /mends itself if key-2, key-3 can be brought back/)
})

test("the TPM's counter does so where no storage peer bears witness", async (t) => {
  const scene = await vaultOnTwoDevices(t)
  await giveCounters(scene.network)
  using _ = silenceWitnesses(scene.network)
  await forgetAWrite(scene)
  assert.ok(scene.network.peer('key-1').events.some(({ event }) => event.startsWith('the folder is from a backup')))
  await assertMendsItself(scene, /key-1.* came back from a backup/)
})

test('a restored key server catches up, and then counts in a majority', async (t) => {
  const { network, first, second } = await vaultOnTwoDevices(t)
  await giveCounters(network)
  const restore = await backUp(network, 'key-1')
  await write(first, 'a', 'missed')
  await restore()
  await write(first, 'b', 'with all five')
  await network.stop('key-2', 'key-3')
  await write(second, 'c', 'with the restored one')
  assert.equal(await text(second, 'a'), 'missed')
})

test('after a power cut to every key server, a bare majority goes on with no help', async (t) => {
  const { network, first, second } = await vaultOnTwoDevices(t)
  await giveCounters(network)
  await write(first, 'a', 'before')
  await network.stop(...keyServers)
  await startAll(network, 'key-3', 'key-4', 'key-5')
  await write(second, 'b', 'after')
  assert.equal(await text(second, 'a'), 'before')
})

test('key servers that were all restored and missed nothing go on with no help', async (t) => {
  const { network, second } = await vaultOnTwoDevices(t)
  await giveCounters(network)
  await (await backUpKeyServers(network))()
  await write(second, 'a', 'after')
  assert.equal(await text(second, 'a'), 'after')
})
