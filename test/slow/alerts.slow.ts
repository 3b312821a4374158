import assert from 'node:assert/strict'
import { appendFileSync, readFileSync, writeFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { DaemonJournal } from '../../daemon/journal.ts'
import { VaultWatch } from '../../gateways/vault-watch.ts'
import { Scene } from '../support/audit-scene.ts'
import { eventually, startDevnet } from '../support/devnet.ts'
import { backUpKeyServers, fork, silenceWitnesses, vaultOnTwoDevices, write } from '../support/forks.ts'

/** `look` lets time pass, and gives the kinds of problem that a gateway then has open. */
function gatewayOf(network, client) {
  const open = new Map()
  const journal = new DaemonJournal(network.clock, (line) => {
    const { problem, text } = JSON.parse(line)
    if (text) open.set(problem.split('/')[0], text)
    else open.delete(problem.split('/')[0])
  })
  const watch = new VaultWatch(client, network.clock, (...problem) => journal.problem(...problem))
  const look = async (minutes = 0) => {
    network.aheadMs += minutes * 60_000
    await watch.look(new AbortController().signal)
    return [...open.keys()]
  }
  return { look, open }
}

test('the gateway leaves a vault to the network for the grace, and tells of an outage sooner', async (t) => {
  const { network, owner, first, recoveryCode } = await vaultOnTwoDevices(t)
  const { look, open } = gatewayOf(network, owner)
  assert.deepEqual(await look(), [])
  await network.stop('storage-1')
  assert.deepEqual([await look(), await look(61), await look(15)], [[], [], ['degraded']])
  assert.match(open.get('degraded'), /the vault "docs" is degraded\. .*strew repair/)
  await network.stop('key-1', 'key-2', 'key-3')
  assert.deepEqual([await look(), await look(15)], [['degraded'], ['degraded', 'unreadable']])
  for (const name of ['key-1', 'key-2', 'key-3']) await network.start(name)
  await eventually(async () => assert.deepEqual(await look(), ['degraded']))
  await owner.removeVault(first, { recoveryCode })
  assert.deepEqual(await look(), [])
})

test('the gateway tells at once of certificates that run out, and of a fork', async (t) => {
  const { network, owner, first, second } = await vaultOnTwoDevices(t)
  const { look, open } = gatewayOf(network, owner)
  const { directory } = owner.session
  const { known } = directory
  directory.known = (peer) => ({ ...known(peer), expiresAtMs: Date.now() + 86_400_000 })
  assert.deepEqual(await look(), ['certificates'])
  directory.known = known
  assert.deepEqual(await look(), [])
  await fork(
    network,
    () => write(first, 'left', 'left'),
    () => write(second, 'right', 'right'),
  )
  await eventually(async () => assert.deepEqual(await look(), ['fork']))
  assert.match(open.get('fork'), /strew vault mend/)
})

const kindsOn = ({ problems }) => [...problems.keys()].map((key) => key.split('/')[0])

test('an auditor needs a human while it lacks a spare peer, or cannot read the log', async () => {
  const scene = await Scene.start({ storage: 3, auditors: 1, timings: { repairGraceMs: 50 } }, { code: { k: 1, n: 3 } })
  await using network = scene.network
  const auditor = network.peer('auditor-1')
  const hasOnly = (...kinds) =>
    eventually(async () => {
      await scene.round(auditor)
      assert.deepEqual(kindsOn(auditor), kinds)
    })
  await scene.put('a', Buffer.from('a'))
  await hasOnly()
  await network.stop('storage-1')
  await hasOnly('repair')
  await network.add('storage')
  await hasOnly()
  await network.stop('key-2', 'key-3')
  await hasOnly('audit')
  await network.start('key-2')
  await hasOnly()
})

test('a storage peer tells of a log that was rolled back, until it is mended', async (t) => {
  const { network, first, recoveryCode } = await vaultOnTwoDevices(t)
  const restore = await backUpKeyServers(network)
  await write(first, 'lost', 'lost')
  const peers = network.peers.filter(({ roles }) => roles.includes('storage'))
  const kindsAfterRead = async () => {
    network.aheadMs += 60_000
    await first.get('oldest').catch(() => {})
    return [...new Set(peers.flatMap(kindsOn))]
  }
  assert.deepEqual(await kindsAfterRead(), [])
  {
    using _ = silenceWitnesses(network)
    await restore()
    await eventually(async () => assert.deepEqual(await kindsAfterRead(), ['storage-fork']), 10_000)
  }
  await first.mend({ recoveryCode })
  await eventually(async () => assert.deepEqual(await kindsAfterRead(), []), 10_000)
})

test('a real daemon and a real gateway run the command, once for each problem', async () => {
  const settings = ['repair.grace=2s']
  await using network = await startDevnet({ storage: 1, keyservers: 1, auditors: 0, settings })
  const [hook, heardFile] = ['hook', 'heard'].map((name) => join(network.folder, name))
  const script = `#!/bin/sh\necho "$STREW_ALERT_STATE \${STREW_ALERT_KEY%%/*}" >> '${heardFile}'\n`
  writeFileSync(hook, script, { mode: 0o700 })
  const heard = () => readFileSync(heardFile, 'utf8').trimEnd().split('\n')
  const { dir } = network.peer('storage-1')
  const me = await network.user()
  assert.equal((await me.run(['node', 'test-alert', '--dir', dir])).code, 2)
  appendFileSync(join(dir, 'node.toml'), `\nalert_command = "${hook}"\n`)
  assert.deepEqual(await me.json(['node', 'test-alert', '--dir', dir]), { sent: ['command'] })
  const failed = await me.run(['gateway', '--test-alert', '--alert-command', 'false'])
  assert.deepEqual([failed.code, /the command failed: it ended with 1/.test(failed.stderr)], [5, true])

  await me.ok(['vault', 'create', 'v', '--code', '1/1', '--threshold', '1/1'])
  await network.stop('storage-1')
  const gateway = me.start(['gateway', '--listen', '0', '--alert-command', hook])
  try {
    await eventually(() => assert.deepEqual(heard(), ['test test', 'problem unreadable']))
  } finally {
    gateway.child.kill('SIGTERM')
  }
  assert.equal((await gateway.done).code, 0)

  // Its TPM is off with it, so it cannot start.
  for (let start = 0; start < 2; start++) assert.notEqual((await me.run(['node', 'run', '--dir', dir])).code, 0)
  assert.deepEqual(heard().slice(2), ['problem start'])
  await network.start('storage-1')
  await network.tamper('storage-1')
  await eventually(() => assert.deepEqual(heard().slice(3), ['problem state']))
})
