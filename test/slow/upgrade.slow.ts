import assert from 'node:assert/strict'
import { appendFileSync, cpSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { packageRoot } from '../../network/authority/release.ts'
import { startSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

/** A second installation of Strew, which differs from the first by a comment. */
function installOtherRelease(folder) {
  for (const name of ['bin', 'dist', 'package.json'])
    cpSync(join(packageRoot, name), join(folder, name), { recursive: true })
  symlinkSync(join(packageRoot, 'node_modules'), join(folder, 'node_modules'))
  appendFileSync(join(folder, 'dist/cli/main.js'), '// release B\n')
  return { script: join(folder, 'bin/strew.js') }
}

test('a rolling upgrade raises no alarm, a peer left behind is named, and the retired state no longer unseals', async (t) => {
  await using network = await startDevnet({ storage: 3, keyservers: 0, auditors: 0, settings: ['attest.every=1s'] })
  const { operator } = network
  const releaseB = installOtherRelease(network.scratch())
  const dirOf = (name) => ['--dir', network.peer(name).dir]
  const daemons = new Map()
  const stopDaemons = () => Promise.all([...daemons.values()].map(({ child, done }) => child.kill('SIGKILL') && done))
  t.after(stopDaemons)
  const reboot = async (name) => {
    daemons.get(name)?.child.kill('SIGKILL')
    await daemons.get(name)?.done
    await network.stop(name)
    await startSoftwareTpm(join(network.folder, 'tpms', name))
  }
  const run = async (name, release) => {
    daemons.set(name, operator.start(['node', 'run', ...dirOf(name)], release))
    return operator.json(['node', 'status', '--wait', '1m', ...dirOf(name)])
  }
  const stateA = (await network.nodeStatus('storage-1')).daemon.state
  await network.stop('authority')

  await reboot('storage-1')
  const early = await operator.run(['node', 'run', ...dirOf('storage-1')], releaseB)
  assert.equal(early.code, 4)
  assert.match(early.stderr, /the keys stay sealed.*strew authority approve/s)
  const { stdout: report } = await operator.ok(['node', 'state', ...dirOf('storage-1')], releaseB)
  await operator.ok(['authority', 'approve', 'B', '-'], { input: report })
  // It was off when B was approved, and the authority is not served: only the other peers can tell it.
  assert.equal((await run('storage-1', releaseB)).daemon.state, 'B')
  await reboot('storage-2')
  assert.equal((await run('storage-2', releaseB)).daemon.state, 'B')
  for (const { name } of network.status().peers) {
    const { faults, daemon } = await network.nodeStatus(name)
    assert.deepEqual([faults, daemon.refused], [[], []])
  }
  assert.doesNotMatch(readFileSync(network.peer('storage-3').log, 'utf8'), /"refused/)

  const sealFile = join(network.peer('storage-3').dir, 'seal')
  const sealUnderA = readFileSync(sealFile)
  assert.match((await operator.ok(['authority', 'retire', stateA])).stderr, /last seen in .*storage-3/)
  await eventually(async () => {
    const statuses = await Promise.all(network.status().peers.map(({ name }) => network.nodeStatus(name)))
    assert.deepEqual(
      statuses.map(({ daemon }) => [daemon.state, daemon.sealGeneration]),
      [
        ['B', 1],
        ['B', 1],
        [null, 1],
      ],
    )
    assert.match(
      statuses[0].daemon.refused.map(({ name, reason }) => `${name}: ${reason}`).join(),
      /^storage-3: PCR 15/,
    )
  })

  await reboot('storage-3')
  assert.equal((await operator.run(['node', 'run', ...dirOf('storage-3')])).code, 4)
  const withoutReboot = await operator.run(['node', 'run', ...dirOf('storage-3')], releaseB)
  assert.match(withoutReboot.stderr, /Reboot the machine/)
  await reboot('storage-3')
  const resealed = readFileSync(sealFile)
  writeFileSync(sealFile, sealUnderA)
  assert.equal((await operator.run(['node', 'run', ...dirOf('storage-3')], releaseB)).code, 4)
  writeFileSync(sealFile, resealed)
  const upgraded = await run('storage-3', releaseB)
  assert.deepEqual([upgraded.peerId, upgraded.daemon.state], [network.peer('storage-3').peerId, 'B'])
  await stopDaemons()
})

test('a development network keeps its peers, ports and keys when Strew is upgraded', async () => {
  await using network = await startDevnet({ storage: 1, keyservers: 1, auditors: 0 })
  const look = () => Promise.all(['storage-1', 'key-1'].map((name) => network.nodeStatus(name)))
  const before = await look()
  await network.down('SIGKILL')
  await network.operator.ok(['devnet', 'up', '--storage', '2'], installOtherRelease(network.scratch()))
  for (const [at, { daemon, faults }] of (await look()).entries()) {
    assert.deepEqual([daemon.addresses, faults], [before[at].daemon.addresses, []])
    assert.notEqual(daemon.state, before[at].daemon.state)
  }
  const added = await network.operator.json(['devnet', 'add', 'auditor'])
  assert.deepEqual(
    network.status().peers.map(({ name }) => name),
    ['storage-1', 'storage-2', 'key-1', 'auditor-1'],
  )
  assert.deepEqual([added.roles, (await network.nodeStatus(added.name)).daemon.connectedPeers], [['auditor'], 3])
})
