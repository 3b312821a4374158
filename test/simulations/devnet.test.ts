import assert from 'node:assert/strict'
import { spawn } from 'node:child_process'
import { once } from 'node:events'
import { appendFileSync, cpSync, existsSync, readFileSync, writeFileSync } from 'node:fs'
import { createServer } from 'node:net'
import { join } from 'node:path'
import { after, test } from 'node:test'
import { endpointOf, readNodeConfig } from '../../daemon/config.ts'
import { invitationFile } from '../../network/membership/invitation.ts'
import { softwareTpmPid, startSoftwareTpm, stopSoftwareTpm } from '../../platform/tpm/software/swtpm.ts'
import { Ports } from '../../simulations/devnet/ports.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

const events = []
const shape = { storage: 2, keyservers: 1, auditors: 0, settings: ['attest.every=500ms'] }
const network = await startDevnet(shape, { onEvent: (event) => events.push(event) })
after(() => network.close())

const { operator } = network
const names = ['storage-1', 'storage-2', 'key-1']
const tpmOf = (name) => join(network.folder, 'tpms', name)
const addressOf = async (name) => (await readNodeConfig(network.peer(name).dir)).listen[0]
const verdict = async (by, on) => {
  const { accepted, refused } = (await network.nodeStatus(by)).daemon
  const found = [...accepted, ...refused].find(({ name }) => name === on)
  return found?.reason ?? `accepted in ${found?.state}`
}
const comesToSay = (by, on, pattern) => eventually(async () => assert.match(await verdict(by, on), pattern))
const isAlive = (pid) => existsSync(`/proc/${pid}/cwd`)

test('up returns with every peer running, attested by another and named in an invitation', async () => {
  const { peers, softwareTpms } = await operator.json(['devnet', 'status'])
  assert.deepEqual(
    peers.map(({ name, roles, running }) => [name, roles, running]),
    [
      ['storage-1', ['storage'], true],
      ['storage-2', ['storage'], true],
      ['key-1', ['keyserver'], true],
    ],
  )
  assert.equal(softwareTpms, true)
  const accepted = events.filter(({ kind }) => kind === 'accepted')
  assert.deepEqual(accepted.map(({ name }) => name).sort(), names.toSorted())
  assert.ok(accepted.every(({ name, by }) => by !== name && names.includes(by)))
  const { bootstrap } = invitationFile.parse((await operator.ok(['devnet', 'invite'])).stdout).network
  for (const { name, pid, peerId } of peers) {
    assert.equal((await network.nodeStatus(name)).daemon.pid, pid)
    assert.ok(bootstrap.includes(`${await addressOf(name)}/p2p/${peerId}`))
  }
})

test('every status view says that the network allows software TPMs', async () => {
  const dir = ['--dir', network.peer('key-1').dir]
  const views = [
    ['devnet', 'status'],
    ['authority', 'status'],
    ['authority', 'policy'],
    ['node', 'status', ...dir],
    ['doctor', ...dir],
  ]
  for (const { stdout } of await Promise.all(views.map((view) => operator.ok(view)))) {
    assert.match(stdout, /This network allows software TPMs/)
  }
})

test('a second daemon on a folder is turned away, and the first goes on', async () => {
  const { dir, pid } = network.peer('storage-1')
  const second = await operator.run(['node', 'run', '--dir', dir])
  assert.equal(second.code, 7)
  assert.match(second.stderr, /another Strew process is using/)
  const { daemon, faults } = await network.nodeStatus('storage-1')
  assert.deepEqual([daemon.pid, faults], [pid, []])
})

test('a daemon outlives its TPM, and is accepted again when the TPM has restarted', async () => {
  const { pid } = network.peer('storage-2')
  await stopSoftwareTpm(tpmOf('storage-2'))
  assert.match((await network.nodeStatus('storage-2')).faults.join(), /the TPM failed/)
  await comesToSay('key-1', 'storage-2', /gave no quote/)
  await startSoftwareTpm(tpmOf('storage-2'))
  // A new policy has peers try at once those that they refused.
  await operator.ok(['authority', 'policy', '--set', 'audit.every=11m'])
  await comesToSay('key-1', 'storage-2', /accepted in release-/)
  const { daemon, faults } = await network.nodeStatus('storage-2')
  assert.deepEqual([daemon.pid, faults], [pid, []])
})

test('stop cuts the power to daemon and TPM, and the folder then opens nothing under another TPM', async () => {
  const { pid, dir } = network.peer('storage-2')
  const tpmPid = await softwareTpmPid(tpmOf('storage-2'))
  await operator.ok(['devnet', 'stop', 'storage-2'])
  assert.deepEqual([isAlive(pid), isAlive(tpmPid), network.peer('storage-2').running], [false, false, false])
  assert.doesNotMatch(readFileSync(network.peer('storage-2').log, 'utf8'), /"stopping"/)

  const [copy, tpm] = [network.scratch(), await startSoftwareTpm(network.scratch())]
  cpSync(dir, copy, { recursive: true, filter: (path) => !path.endsWith('.sock') })
  writeFileSync(join(copy, 'node.toml'), `tpm = "${tpm.tcti}"\nlisten = []\n`)
  const thief = await operator.run(['node', 'run', '--dir', copy])
  await tpm.stop()
  assert.equal(thief.code, 4)
  assert.match(thief.stderr, /another TPM/)
})

test('a peer that was away catches up with the policy, without the authority, on a new port if its own is taken', async (t) => {
  await network.stop('authority')
  const changed = await operator.json(['authority', 'policy', '--set', 'repair.grace=7m'])
  for (const name of ['storage-1', 'key-1']) {
    await eventually(async () => assert.equal((await network.nodeStatus(name)).policy, changed.policy))
  }

  const { dir, peerId } = network.peer('storage-2')
  assert.ok((await network.nodeStatus('storage-2')).policy < changed.policy)
  await startSoftwareTpm(tpmOf('storage-2'))
  const daemon = operator.start(['node', 'run', '--dir', dir])
  t.after(() => daemon.child.kill('SIGKILL'))
  await operator.ok(['node', 'status', '--dir', dir, '--wait', '1m'])
  await eventually(async () => assert.equal((await network.nodeStatus('storage-2')).policy, changed.policy))
  daemon.child.kill('SIGTERM')
  const { code, stderr } = await daemon.done
  assert.equal(code, 0)
  assert.equal(
    stderr
      .trim()
      .split('\n')
      .map((line) => JSON.parse(line))
      .at(-1).event,
    'stopped',
  )

  const before = await addressOf('storage-2')
  const squatter = createServer((socket) => socket.destroy()).listen(endpointOf(before))
  t.after(() => squatter.close())
  await once(squatter, 'listening')
  await operator.ok(['devnet', 'start', 'storage-2'])
  assert.notEqual(await addressOf('storage-2'), before)
  assert.equal(network.peer('storage-2').peerId, peerId)
})

test('a tampered peer is cut off with the reason and reports itself unhealthy, until it boots', async () => {
  const { port } = endpointOf(await new Ports([]).take(undefined))
  const get = (path) => fetch(`http://127.0.0.1:${port}${path}`)
  const address = await addressOf('storage-1')
  await operator.ok(['devnet', 'tamper', 'storage-1'])
  await comesToSay('key-1', 'storage-1', /PCR 15 is not in an approved state/)
  const status = await operator.run(['node', 'status', '--dir', network.peer('storage-1').dir])
  assert.equal(status.code, 1)
  assert.match(status.stderr, /in no approved state/)

  await network.stop('storage-1')
  appendFileSync(join(network.peer('storage-1').dir, 'node.toml'), `\nmetrics = "127.0.0.1:${port}"\n`)
  await network.start('storage-1')
  await comesToSay('key-1', 'storage-1', /accepted in release-/)
  assert.equal(await addressOf('storage-1'), address)
  assert.deepEqual(await (await get('/health')).json(), { healthy: true, faults: [] })
  assert.match(await (await get('/metrics')).text(), /^strew_healthy 1$.*^strew_software_tpms_allowed 1$/ms)
  await network.tamper('storage-1')
  await network.nodeStatus('storage-1')
  assert.equal((await get('/health')).status, 503)
})

test('a revoked peer is cut off by peers that are running, and learns why', async () => {
  await comesToSay('key-1', 'storage-2', /accepted in release-/)
  await operator.ok(['authority', 'revoke', 'storage-2'])
  await comesToSay('key-1', 'storage-2', /revoked/)
  await eventually(async () => {
    const { faults, daemon } = await network.nodeStatus('storage-2')
    assert.deepEqual([faults, daemon.connectedPeers], [['the certificate of storage-2 is revoked'], 0])
  })
})

test('mistakes get their exit codes, and down leaves no process', async () => {
  const { peers } = network.status()
  const pids = [
    ...peers.map(({ pid }) => pid),
    ...(await Promise.all(names.map((name) => softwareTpmPid(tpmOf(name))))),
  ]
  const mistakes = [
    [['devnet', 'stop', '../storage-1'], 3, /The peers are storage-1, storage-2, key-1/],
    [['devnet', 'up', '--set', 'attest.every=soon'], 2, /"soon" is not a duration/],
    [['devnet', 'add', 'janitor'], 2, /storage, keyserver, auditor/],
  ]
  for (const [args, code, message] of mistakes) {
    const result = await operator.run(args)
    assert.equal(result.code, code)
    assert.match(result.stderr, message)
  }
  await operator.ok(['devnet', 'down'])
  assert.deepEqual(pids.filter(isAlive), [])
  const doctor = await operator.run(['doctor', '--dir', peers[0].dir, '--json'])
  const failed = JSON.parse(doctor.stdout).checks.filter(({ result }) => result === 'failed')
  assert.deepEqual([doctor.code, failed.map(({ check }) => check)], [1, ['TPM', 'peers']])
  assert.ok(failed.every(({ fix }) => fix.length > 0))
})

test('a throw-away network does not outlive a parent that is killed', async (t) => {
  const script = `
    const { ThrowAwayDevnet } = await import(${JSON.stringify(import.meta.resolve('../../simulations/devnet/devnet.ts'))})
    const network = new ThrowAwayDevnet()
    console.log(JSON.stringify({ folder: network.folder, ...(await network.up({ storage: 1, keyservers: 0, auditors: 0 })) }))
    process.stdin.resume()`
  const parent = spawn(process.execPath, ['--input-type=module', '-e', script], { stdio: ['pipe', 'pipe', 'inherit'] })
  t.after(() => parent.kill('SIGKILL'))
  const { folder, peers, authority } = JSON.parse((await once(parent.stdout, 'data')).toString())
  const pids = [peers[0].pid, authority.pid, await softwareTpmPid(join(folder, 'tpms', 'storage-1'))]
  assert.ok(pids.every(isAlive))
  parent.kill('SIGKILL')
  await eventually(() => assert.deepEqual([pids.filter(isAlive), existsSync(folder)], [[], false]))
})
