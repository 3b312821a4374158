import assert from 'node:assert/strict'
import { cpSync } from 'node:fs'
import { after, test } from 'node:test'
import { systemRandom } from '../../../crypto/random.ts'
import { SigningKey } from '../../../crypto/signature.ts'
import { attestDevice } from '../../../network/authority/attested-device.ts'
import { redeemInvitation } from '../../../network/authority/redeem.ts'
import { certifyDevice } from '../../../network/device.ts'
import { startHost } from '../../../network/host/host.ts'
import { invitationFile } from '../../../network/membership/invitation.ts'
import { systemClock } from '../../../platform/clock.ts'
import { startSoftwareTpm } from '../../../platform/tpm/software/swtpm.ts'
import { developmentVendor } from '../../../platform/tpm/software/vendor.ts'
import { startDevnet } from '../../support/devnet.ts'

const network = await startDevnet({ storage: 0, keyservers: 1, auditors: 0, settings: ['clients=attested'] })
after(() => network.close())

test('under clients=attested a device gets in with a quote and not without, and needs the authority once', async (t) => {
  const invitation = invitationFile.parse(await network.invite())
  const [rootKey, deviceKey] = [0, 1].map(() => new SigningKey(systemRandom(32)))
  const { admission, policy } = await redeemInvitation(invitation, rootKey)
  const papers = { admission, deviceCertificate: certifyDevice(rootKey, deviceKey, 0) }
  const survey = async (attester) => {
    const credentials = { kind: 'client', ...papers, attester }
    const host = await startHost({
      identity: deviceKey,
      credentials,
      network: invitation.network,
      policy,
      clock: systemClock,
      random: systemRandom,
    })
    return host.directory.ready('keyserver', 1).finally(() => host.stop())
  }
  await assert.rejects(survey(undefined), { kind: 'denied' })

  const tpm = await startSoftwareTpm(network.scratch())
  t.after(() => tpm.stop())
  await (await developmentVendor(`${network.folder}/vendor`)).manufacture(tpm.tcti)
  const contact = { authorityKey: invitation.network.authorityKey, authorityAddresses: invitation.authorityAddresses }
  const device = { home: network.scratch(), deviceKey, papers, contact, tpm: tpm.tcti }
  await assert.rejects(attestDevice({ ...device, deviceKey: rootKey }), {
    message: /the papers belong to another device/,
  })
  for (let run = 0; run < 2; run++) {
    await using attester = await attestDevice(device)
    assert.deepEqual(
      (await survey(attester)).map(({ name }) => name),
      ['key-1'],
    )
    await network.stop('authority')
  }
})

test('an authority restored from a backup builds on the policy that the peers have', async () => {
  const backup = network.scratch()
  cpSync(network.status().authority.dir, backup, { recursive: true, filter: (path) => !path.endsWith('.sock') })
  const { json } = network.operator
  const lost = await json(['authority', 'policy', '--set', 'audit.every=3h'])
  const next = await json(['authority', 'policy', '--set', 'upload.lease=4h', '--dir', backup])
  assert.deepEqual([next.policy, (await network.nodeStatus('key-1')).policy], [lost.policy + 1, lost.policy + 1])
  const { settings } = await json(['authority', 'policy', '--dir', backup])
  assert.deepEqual([settings['audit.every'], settings['upload.lease']], ['3h', '4h'])
})
