import { readFileSync, writeFileSync } from 'node:fs'
import { type ReleaseEvent, releasePcr } from '../../crypto/attestation/evidence.ts'
import { releaseState } from '../../crypto/attestation/release.ts'
import { toHex } from '../../crypto/bytes.ts'
import { systemRandom } from '../../crypto/random.ts'
import { authorityOptions } from '../../daemon/authority-folder.ts'
import {
  type Amendment,
  approveState,
  changeSetting,
  retireState,
  trustVendors,
} from '../../network/authority/amendments.ts'
import { Authority } from '../../network/authority/authority.ts'
import { randomPassphraseCost } from '../../network/authority/locked-key.ts'
import type { Registry } from '../../network/authority/registry.ts'
import type { Layout } from './layout.ts'

const developmentSettings = ['software.tpms=allowed', 'attest.every=1m', 'audit.every=10m', 'repair.grace=10m']
/** Every build is a new release, and a policy cannot hold them all. */
const keptReleases = 16

export async function unlockAuthority(layout: Layout, registry: Registry): Promise<Authority> {
  const passphrase = readFileSync(layout.passphraseFile, 'utf8').trim()
  return Authority.unlock(await authorityOptions(layout.authority.dir, registry), passphrase)
}

export function approveRelease(release: ReleaseEvent): Amendment {
  const approve = approveState(releaseState(`release-${toHex(release.digest).slice(0, 12)}`, [release]))
  return (policy, approvalKey) => {
    const approved = approve(policy, approvalKey)
    const oldest = approved.states.at(-keptReleases - 1)
    return oldest && approved !== policy ? retireState(oldest.name)(approved, approvalKey) : approved
  }
}

/** The passphrase lies beside the key: a development network has no secret worth a prompt. */
export async function foundAuthority(
  layout: Layout,
  registry: Registry,
  more: readonly Amendment[],
): Promise<Authority> {
  const { developmentVendor } = await import('../../platform/tpm/software/vendor.ts')
  const { certificate } = await developmentVendor(layout.vendorFolder)
  const passphrase = toHex(systemRandom(32))
  writeFileSync(layout.passphraseFile, `${passphrase}\n`, { mode: 0o600, flush: true })
  const authority = await Authority.found(await authorityOptions(layout.authority.dir, registry), {
    passphrase,
    cost: randomPassphraseCost,
    // A software TPM has no boot chain, so the release is all that there is to measure.
    selection: { bank: 'sha256', indices: [releasePcr] },
    amendments: [trustVendors([certificate]), ...developmentSettings.map(changeSetting), ...more],
  })
  // Nor one that is worth a reminder to write it down.
  registry.markCodeShown()
  return authority
}
