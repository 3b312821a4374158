import { parseCertificate, shortName } from '../../../crypto/attestation/certificate.ts'
import { toHex } from '../../../crypto/bytes.ts'
import { openRegistry } from '../../../daemon/authority-folder.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import { settingsOf } from '../../../network/authority/amendments.ts'
import { networkIdOf } from '../../../network/membership/network-card.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { report, table } from '../../output.ts'
import type { Options } from './unlock.ts'

export function showPolicy(options: Options): void {
  using registry = openRegistry(authorityFolder(options.dir))
  const { number, softwareTpms, selection, generation, revokedPeers, revokedUsers, ...rest } = registry.policy().policy
  const view = {
    network: networkIdOf(registry.keys().publicKey),
    ...{ number, softwareTpms, generation, bank: selection.bank, pcrs: selection.indices },
    settings: settingsOf(registry.policy().policy),
    vendors: rest.vendorRoots.map((root) => shortName(parseCertificate(root).x509.subject)),
    states: rest.states.map(({ name, pcrs }) => ({
      name,
      pcrs: Object.fromEntries(pcrs.map(({ index, value }) => [index, toHex(value)])),
    })),
    allowedFiles: rest.imaAllowList?.digests.length ?? null,
    ...{ revokedPeers, revokedUsers },
  }
  report(options, view, () => [
    ...table([
      ['policy', `${number}, of network ${view.network}`],
      ['PCRs', `${view.pcrs.join(',')} in ${view.bank}`],
      ...Object.entries(view.settings).filter(([key]) => view.allowedFiles !== null || !key.startsWith('ima.')),
      ...view.vendors.map((vendor) => ['vendor', vendor]),
      ...view.states.map(({ name }) => ['state', name]),
      ...[...revokedPeers, ...revokedUsers].map((id) => ['revoked', id]),
    ]),
    ...(softwareTpms ? [softwareTpmNotice] : []),
  ])
}
