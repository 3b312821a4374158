import assert from 'node:assert/strict'
import { appendFileSync, readFileSync, rmSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { readNodeConfig } from '../../daemon/config.ts'
import { statusIn } from '../../daemon/status.ts'
import { PeerFolder } from '../../network/authority/peer-folder.ts'
import { eventually, startDevnet } from '../support/devnet.ts'

test('when the authority is lost, owners are warned, can still read, and its recovery code mends the network', async () => {
  await using network = await startDevnet({ storage: 0, keyservers: 0, auditors: 0, settings: ['attest.every=1s'] })
  const { operator } = network
  const { dir } = network.status().authority
  await network.stop('authority')
  appendFileSync(join(dir, 'authority.toml'), '\ncertificate_life = "30s"\n')
  const { peers } = await network.up({ storage: 2, keyservers: 1, auditors: 0 })
  const { recoveryCode } = await operator.json(['authority', 'recovery-code'])
  const [ada, late] = [await network.user(), await network.newcomer()]
  await ada.ok(['vault', 'create', 'home', '--code', '1/2', '--threshold', '1/1'])
  await ada.ok(['put', '-', 'home:note'], { input: 'still here' })
  const before = await operator.json(['authority', 'revoke', (await network.user()).user])
  assert.doesNotMatch((await ada.ok(['ls', 'home:'])).stderr, /certificate/)

  await network.stop('authority')
  rmSync(dir, { recursive: true })
  await eventually(async () => assert.match((await ada.ok(['peers'])).stderr, /runs? out .*strew authority recover/))
  for (const peer of peers) {
    await eventually(async () => assert.match((await statusIn(new PeerFolder(peer.dir))).faults.join(), /expired/))
  }
  const refused = await ada.run(['get', 'home:note', '-'])
  assert.notEqual(refused.code, 0)
  assert.match(refused.stderr, /--accept-expired/)
  assert.equal((await ada.ok(['get', 'home:note', '-', '--accept-expired'])).stdout, 'still here')
  await late.ok(['recover', late.invitation, '--accept-expired'], { env: { STREW_RECOVERY_CODE: ada.recoveryCode } })
  assert.equal((await late.ok(['get', 'home:note', '-', '--accept-expired'])).stdout, 'still here')

  const recover = (code, source) =>
    operator.run(['authority', 'recover', source, '--json'], { env: { STREW_AUTHORITY_RECOVERY_CODE: code } })
  const wrong = await recover(ada.recoveryCode, (await readNodeConfig(peers[0].dir)).listen[0])
  assert.deepEqual([wrong.code, /another network/.test(wrong.stderr)], [4, true])
  const recovered = JSON.parse((await recover(recoveryCode, ada.invitation)).stdout)
  assert.deepEqual([recovered.policy, recovered.peers.length, recovered.reached], [before.policy + 1, 3, 3])
  assert.equal((await operator.json(['authority', 'policy'])).revokedUsers.length, 1)
  await network.start('authority')
  for (const peer of peers)
    await eventually(async () => assert.deepEqual((await statusIn(new PeerFolder(peer.dir))).faults, []))
  await eventually(() => ada.ok(['put', '-', 'home:more'], { input: 'and more' }))
  assert.match((await ada.run(['cp', 'home:more', 'home:copy', '--accept-expired'])).stderr, /only reads/)
  const stranger = await network.newcomer()
  assert.match((await stranger.run(['init', ada.invitation])).stderr, /before the authority was recovered/)
  await network.user()
  assert.ok(!readFileSync(network.status().authority.log, 'utf8').includes(recoveryCode))
})
