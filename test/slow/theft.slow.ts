import assert from 'node:assert/strict'
import { test } from 'node:test'
import { openClient } from '../../owner-client/index.ts'
import { advice, Theft } from '../owner-client/recovery/theft.ts'
import { startDevnet } from '../support/devnet.ts'

test('on a real network, the commands bar a thief who replaced the keys with junk, and bring every version back', async (t) => {
  await using network = await startDevnet({ storage: 3, keyservers: 3, auditors: 1 })
  const [laptop, spare] = [await network.user(), await network.newcomer()]
  await laptop.ok(['vault', 'create', 'work', '--code', '2/3', '--threshold', '2/3'])
  for (const input of ['first', 'second']) await laptop.ok(['put', '-', 'work:notes'], { input })
  const versions = await laptop.json(['versions', 'work:notes'])
  const before = new Date().toISOString()
  {
    await using client = await openClient({ home: laptop.home })
    const vault = await client.vault('work')
    await vault.put('notes', 'ransom note')
    await Object.assign(new Theft(), { open: vault.open }).reshare()
  }

  const env = { STREW_RECOVERY_CODE: laptop.recoveryCode }
  const recovered = await spare.ok(['recover', spare.invitation, '--bar-other-devices'], { env })
  const spoiled = await spare.run(['get', 'work:notes', '-'])
  assert.equal(spoiled.code, 6)
  assert.match(spoiled.stderr, advice)
  const rescue = ['vault', 'rescue', 'work', '--before', before]
  assert.equal((await spare.run(rescue)).code, 2)
  const rescued = await spare.ok(rescue, { env })
  assert.match(rescued.stdout, new RegExp(`set aside 1 write by your device ${laptop.device}`))
  for (const { stdout, stderr } of [recovered, spoiled, rescued]) t.diagnostic(stderr + stdout)

  assert.deepEqual(await spare.json(['versions', 'work:notes']), versions)
  for (const [i, text] of ['second', 'first'].entries())
    assert.equal((await spare.ok(['get', 'work:notes', '-', '--version', versions[i].version])).stdout, text)
  assert.equal((await laptop.run(['get', 'work:notes', '-'])).code, 4)
  assert.match((await spare.ok(['vault', 'reshare', 'work'], { env })).stdout, /old shares are being erased/)
  assert.deepEqual((await spare.json(['audit', 'work'])).failed, [])

  // A vault that the next thief removes is named by the recovery, and its log can be read.
  await spare.ok(['vault', 'rm', 'work'])
  const third = await network.newcomer()
  const { vaults, removedVaults } = await third.json(['recover', third.invitation, '--bar-other-devices'], { env })
  assert.deepEqual([vaults, removedVaults.map(({ label }) => label)], [[], ['work']])
  assert.match((await third.run(['ls', 'work:'])).stderr, /"work" was removed/)
  assert.match((await third.ok(['log', 'work'])).stdout, /write notes/)
  await third.ok(['vault', 'restore', 'work'])
  assert.equal((await third.ok(['get', 'work:notes', '-'])).stdout, 'second')
})
