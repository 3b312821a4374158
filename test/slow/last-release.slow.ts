import assert from 'node:assert/strict'
import { rmSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { after, before, describe, test } from 'node:test'
import { pathToFileURL } from 'node:url'
import { equalBytes } from '../../crypto/bytes.ts'
import { present } from '../../crypto/errors.ts'
import { seededRandom } from '../../crypto/random.ts'
import { statusSchema } from '../../daemon/status.ts'
import { startSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { Layout } from '../../simulations/devnet/layout.ts'
import { pieceFiles } from '../support/bytes.ts'
import { eventually, strewScript, strewWith, TestNetwork } from '../support/devnet.ts'
import { hasLastRelease, installLastRelease, lastReleaseCommit } from '../support/last-release.ts'

type Strew = ReturnType<typeof strewWith>

const skip = !hasLastRelease() && `commit ${lastReleaseCommit} is not in this clone. Run \`git fetch --unshallow\`.`
const random = seededRandom('last release')
const damagedExit = 6
const conflictExit = 7

// Each test goes on from the network that the one before it left.
describe('the last release works beside this one', { skip }, () => {
  let network: TestNetwork
  let layout: Layout
  let oldScript: string
  let oldNetwork: Pick<TestNetwork, 'up' | 'invite' | 'start'>
  /** Two devices of the vault's owner. */
  const owners = {} as Record<'old' | 'new', Strew>
  let oldHome: string
  let oldMember: Strew
  let invitation: string
  let withCode: { env: Record<string, string> }
  const files = new Map<string, Uint8Array>()

  const clientOf = (script: string, home = join(network.scratch(), 'home')) =>
    strewWith({ script, env: { STREW_HOME: home, STREW_DEVNET: network.folder } })

  async function invite(): Promise<string> {
    const file = join(network.scratch(), 'invitation.txt')
    writeFileSync(file, await oldNetwork.invite())
    return file
  }

  async function put(client: Strew, name: string, length = 600_000): Promise<void> {
    const [file, bytes] = [join(network.scratch(), 'file'), random(length)]
    writeFileSync(file, bytes)
    await client.ok(['put', file, `v:${name}`])
    files.set(name, bytes)
  }

  async function reads(client: Strew, ...names: string[]): Promise<void> {
    for (const name of names) {
      const { bytes } = await client.ok(['get', `v:${name}`, '-'])
      assert.ok(equalBytes(bytes, present(files.get(name))), `${name} came back changed`)
    }
  }

  /** As an operator does it: the machine reboots into this release, and keeps its folder and its TPM. */
  async function upgrade(name: string, beforeRunning = async (_dir: string) => {}): Promise<void> {
    const peer = layout.peer(name)
    await network.stop(name)
    await startSoftwareTpm(peer.tpmFolder)
    await beforeRunning(peer.dir)
    await peer.launch(['node', 'run'], true)
    assert.equal((await peer.ready(statusSchema)).daemon?.state, 'next')
  }

  async function holdersOf(name: string): Promise<string[]> {
    const { segments } = await owners.new.json(['stat', `v:${name}`])
    return segments.flatMap(({ pieces }) => pieces.map(({ peer }) => layout.peer(peer).name))
  }

  /** Removes a file's pieces from one peer behind its back. */
  async function losePieces(name: string, holder: string): Promise<{ areBack(): boolean }> {
    const { segments } = await owners.new.json(['stat', `v:${name}`])
    const held = () => pieceFiles(layout.peer(holder)).filter((path) => segments.some(({ id }) => path.includes(id)))
    const lost = held()
    assert.ok(lost.length > 0, `${holder} holds no piece of ${name}`)
    for (const path of lost) rmSync(path)
    return { areBack: () => held().length >= lost.length }
  }

  before(async () => {
    const folder = installLastRelease()
    oldScript = join(folder, 'bin/strew.js')
    network = new TestNetwork()
    layout = new Layout(network.folder)
    // Its `strew devnet up` would start daemons that outlive a test which is killed.
    const { Devnet } = await import(pathToFileURL(join(folder, 'cli/devnet/devnet.ts')).href)
    oldNetwork = new Devnet(network.folder, { tethered: true })
    // Four pieces on four peers, so that every segment has holders of both releases.
    await oldNetwork.up({ storage: 4, keyservers: 3, auditors: 1 })

    oldHome = join(network.scratch(), 'home')
    owners.old = clientOf(oldScript, oldHome)
    invitation = await invite()
    withCode = { env: { STREW_RECOVERY_CODE: (await owners.old.json(['init', invitation])).recoveryCode } }
    await owners.old.ok(['vault', 'create', 'v', '--code', '2/4', '--threshold', '2/3', '--keep', '0s'])
    await put(owners.old, 'first')
  })
  after(() => network?.close())

  test('a new client joins a network of old peers, and reads and writes there', async () => {
    owners.new = clientOf(strewScript)
    await owners.new.ok(['recover', invitation], withCode)
    await reads(owners.new, 'first')
    await put(owners.new, 'second')
    await reads(owners.old, 'second')
  })

  test('the old authority approves this release, and peers upgrade in place with their data', async () => {
    await upgrade('key-1', async (dir) => {
      const { stdout: input } = await network.operator.ok(['node', 'state', '--dir', dir])
      await network.operator.ok(['authority', 'approve', 'next', '-'], { script: oldScript, input })
    })
    for (const name of ['storage-1', 'storage-2']) await upgrade(name)
    await reads(owners.old, 'first')
    await reads(owners.new, 'first')
  })

  for (const [release, otherRelease, holder] of [
    ['old', 'new', 'storage-1'],
    ['new', 'old', 'storage-4'],
  ] as const) {
    test(`the ${release} client writes, audits and repairs, and the ${otherRelease} one sees it`, async () => {
      const [client, other] = [owners[release], owners[otherRelease]]
      await put(client, release)
      await reads(other, release)
      assert.equal(new Set(await holdersOf(release)).size, 4)
      await client.ok(['audit', 'v', '--full'])
      await client.ok(['status', 'v'])

      // It would race the client to the repair.
      await network.stop('auditor-1')
      await losePieces(release, holder)
      assert.equal((await client.run(['audit', 'v', '--full'])).code, damagedExit)
      await client.ok(['repair', 'v', '--full'])
      await other.ok(['audit', 'v', '--full'])
    })

    test(`the ${release} client shares, prunes and reshares, and the ${otherRelease} one goes on`, async () => {
      const [client, other] = [owners[release], owners[otherRelease]]
      const member = clientOf(otherRelease === 'old' ? oldScript : strewScript)
      const { user } = await member.json(['init', await invite()])
      await client.ok(['share', 'v', user, '--role', 'writer'])
      await put(member, 'shared', 1000)
      await put(member, 'shared', 2000)
      await client.ok(['prune', 'v', '--now'], withCode)
      assert.equal((await other.json(['versions', 'v:shared'])).length, 1)

      await client.ok(['vault', 'reshare', 'v', '--now'], withCode)
      await reads(other, 'first', 'shared')
      await reads(member, release)
    })
  }

  test('one old and one new key server decide entries and open the vault together', async () => {
    await network.stop('key-2')
    await put(owners.old, 'by two', 1000)
    await reads(owners.new, 'by two')
    await put(owners.new, 'by two', 1000)
    await reads(owners.old, 'by two')
    await upgrade('key-2')
  })

  async function auditorRepairs(name: string, holder: string): Promise<void> {
    await put(owners.old, name, 1000)
    const lost = await losePieces(name, holder)
    await eventually(() => assert.ok(lost.areBack(), `the auditor has not repaired ${name}`))
    await eventually(() => owners.old.ok(['audit', 'v', '--full']))
    await owners.new.ok(['audit', 'v', '--full'])
  }

  test('the old auditor repairs a piece on a new peer', async () => {
    await network.operator.ok(['authority', 'policy', '--set', 'audit.every=2s'], { script: oldScript })
    await oldNetwork.start('auditor-1')
    await auditorRepairs('watched', 'storage-2')
  })

  test('the upgraded auditor repairs a piece on an old peer', async () => {
    await upgrade('auditor-1')
    await auditorRepairs('watched anew', 'storage-3')
  })

  test("the new client opens the old client's home, as the same device", async () => {
    const { user, device } = await owners.old.json(['whoami'])
    const upgraded = clientOf(strewScript, oldHome)
    const now = await upgraded.json(['whoami'])
    assert.deepEqual([now.user, now.device], [user, device])
    await reads(upgraded, 'first', 'new', 'watched anew')
    await put(upgraded, 'last', 1000)
    await reads(owners.new, 'last')
    await upgraded.ok(['status', 'v'])
  })

  async function refusesUpgrade(...older: string[]): Promise<void> {
    const { code, stderr } = await owners.new.run(['vault', 'upgrade', 'v'])
    assert.equal(code, conflictExit)
    assert.deepEqual(stderr.match(/\S+(?= runs an older release)/g), older)
  }

  test('a vault is not upgraded while one of its peers runs the old release', async () => {
    await refusesUpgrade('key-3', 'storage-3', 'storage-4')
    for (const name of ['key-3', 'storage-3']) await upgrade(name)
    await refusesUpgrade('storage-4')
  })

  test('it stays in format 1 on upgraded peers, where an old member works and status advises the upgrade', async () => {
    await upgrade('storage-4')
    await owners.new.ok(['vault', 'upgrade', 'v', '--dry-run'])
    const { format, warnings } = await owners.new.json(['status', 'v'])
    assert.equal(format, 1)
    assert.match(warnings.join(), /strew vault upgrade v/)

    oldMember = clientOf(oldScript)
    const { user } = await oldMember.json(['init', await invite()])
    await owners.new.ok(['share', 'v', user, '--role', 'writer'])
    await put(oldMember, 'in format 1', 1000)
    await reads(oldMember, 'last')
  })

  test('after the upgrade the data reads as before, and the old client is told to upgrade', async () => {
    assert.deepEqual(await owners.new.json(['vault', 'upgrade', 'v']), { from: 1, format: 2, upgraded: true })
    await put(owners.new, 'in format 2', 1000)
    await reads(owners.new, 'first', 'in format 1', 'in format 2')
    for (const args of [
      ['get', 'v:first', '-'],
      ['put', '-', 'v:too late'],
    ]) {
      const { code, stdout, stderr } = await oldMember.run(args, { input: 'too late' })
      assert.ok(code !== 0 && code !== damagedExit, `strew ${args[0]} ended with ${code}:\n${stderr}`)
      assert.equal(stdout, '')
      assert.match(stderr, /format 2.*Upgrade Strew/)
    }
  })

  test('`vault set` brings what the old release stored to another code and threshold', async () => {
    const args = ['vault', 'set', 'v', '--code', '3/4', '--threshold', '3/3', '--now']
    const { k, n, threshold } = await owners.new.json(args, withCode)
    assert.deepEqual([k, n, threshold], [3, 4, 3])
    const { segments } = await owners.new.json(['stat', 'v:first'])
    assert.deepEqual(
      segments.map(({ k, pieces }) => [k, pieces.length]),
      [[3, 4]],
    )
    await reads(owners.new, 'first', 'in format 2')
  })
})
