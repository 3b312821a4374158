import assert from 'node:assert/strict'
import { readFileSync, writeFileSync } from 'node:fs'
import { after, before, test } from 'node:test'
import { seededRandom } from '../../crypto/random.ts'
import { invitationFile } from '../../network/membership/invitation.ts'
import { same } from '../support/bytes.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const random = seededRandom('outliving')
const files = { large: random(3_000_000), small: random(1000) }
const unavailableExit = 5
let network, operator, owner, first, withCode

// Each test goes on from the network that the one before it left. No client runs until every first machine is gone.
before(async () => {
  network = await startDevnet({ settings: ['repair.grace=2s', 'audit.every=2s'] })
  operator = network.operator
  first = network.status().peers
  owner = await network.user()
  withCode = { env: { STREW_RECOVERY_CODE: owner.recoveryCode } }
  await owner.ok(['vault', 'create', 'v'])
  for (const [name, input] of Object.entries(files)) await owner.ok(['put', '-', `v:${name}`], { input })
})
after(() => network?.close())

const firstOf = (role) => first.filter(({ roles }) => roles.includes(role))
const journalOf = (peers) => peers.flatMap(({ log }) => readFileSync(log, 'utf8').split('\n'))

async function readsEverything(device) {
  for (const [name, bytes] of Object.entries(files)) same((await device.ok(['get', `v:${name}`, '-'])).bytes, bytes)
}

test('all five key servers are lost one after another, and each is replaced', async () => {
  for (const { name } of firstOf('keyserver')) {
    await network.stop(name)
    const successor = await network.add('keyserver')
    const change = `${successor.name} replaces ${name}, which was absent`
    await eventually(() =>
      assert.ok(
        journalOf(network.status().peers).some((line) => line.includes(change)),
        `nobody logged that ${change}`,
      ),
    )
  }
})

test('all eight storage peers are lost one after another, and what each held is rebuilt', async () => {
  // A segment for each file, and a codeword of the one epoch.
  const held = Object.keys(files).length + 1
  for (const { name } of firstOf('storage')) {
    await network.stop(name)
    await network.add('storage')
    const isRebuilt = (line) => line.includes('repaired') && new RegExp(`from\\W+${name}\\b`).test(line)
    await eventually(() => assert.equal(journalOf(firstOf('auditor')).filter(isRebuilt).length, held))
  }
})

test('a drained auditor and a drained key server hand over, and may be switched off', async () => {
  for (const [role, name] of [
    ['auditor', 'auditor-1'],
    ['keyserver', 'key-6'],
  ]) {
    await network.add(role)
    const { stdout } = await operator.ok(['node', 'drain', '--dir', network.peer(name).dir])
    assert.match(stdout, /It may be switched off/)
    await network.stop(name)
  }
})

test('a new device reads every byte, with the recovery code and an invitation that names one live peer', async () => {
  assert.ok(first.every(({ name }) => !network.peer(name).running))
  const device = await network.newcomer()
  const invitation = invitationFile.parse(readFileSync(device.invitation, 'utf8'))
  const named = [...first, network.peer('storage-16')]
  const bootstrap = invitation.network.bootstrap.filter((address) =>
    named.some(({ peerId }) => address.endsWith(peerId)),
  )
  writeFileSync(
    device.invitation,
    invitationFile.format({ ...invitation, network: { ...invitation.network, bootstrap } }),
  )

  assert.deepEqual((await device.json(['recover', device.invitation], withCode)).vaults, ['v'])
  await readsEverything(device)
  const { health, auditor, keyServers } = await device.json(['status', 'v'])
  assert.deepEqual([health, auditor.name, keyServers.survives], ['healthy', 'auditor-2', 2])
})

test('a device that knows only dead peers is told to get a fresh invitation, and goes on as the same device', async () => {
  const { code, stderr } = await owner.run(['ls', 'v:'])
  assert.equal(code, unavailableExit)
  assert.match(stderr, /fresh invitation.*strew recover/s)

  const { device } = await owner.json(['recover', '-'], { ...withCode, input: await network.invite() })
  assert.equal(device, owner.device)
  await readsEverything(owner)
  await owner.ok(['put', '-', 'v:later'], { input: 'back again' })
})
