import assert from 'node:assert/strict'
import { appendFileSync, readFileSync } from 'node:fs'
import { join } from 'node:path'
import { test } from 'node:test'
import { eventually, startDevnet } from '../support/devnet.ts'

test('a certificate is renewed as it ages, with a warning while the authority is off, and after it has run out', async () => {
  await using network = await startDevnet({ storage: 0, keyservers: 1, auditors: 0, settings: ['attest.every=500ms'] })
  await network.stop('authority')
  appendFileSync(join(network.status().authority.dir, 'authority.toml'), '\ncertificate_life = "9s"\n')
  await network.start('authority')
  const { name, log } = await network.add('storage')
  const status = () => network.nodeStatus(name)
  const first = await status()
  await eventually(async () => assert.ok((await status()).certificateExpires > first.certificateExpires))

  await network.stop('authority')
  await eventually(() =>
    assert.match(readFileSync(log, 'utf8'), /"level":"warn","event":"the certificate is not renewed"/),
  )
  assert.match((await status()).warnings.join(), /the certificate runs out at .*strew authority serve/)
  const verdicts = async () => (await network.nodeStatus('key-1')).daemon
  await eventually(async () => assert.match((await verdicts()).refused[0]?.reason ?? '', /expired/))

  await network.stop(name)
  await network.start(name)
  assert.match(
    readFileSync(log, 'utf8'),
    /the certificate has expired, and was not renewed: cannot reach the authority/,
  )
  assert.match((await status()).faults.join(), /expired/)
  await network.start('authority')
  await eventually(async () => assert.equal((await verdicts()).accepted[0]?.name, name))

  // As after a year in a drawer.
  await network.down()
  await eventually(async () => assert.match((await status()).faults.join(), /expired/))
  await network.up()
  assert.deepEqual((await status()).faults, [])
})
