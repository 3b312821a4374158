import { parseCertificate, shortName } from '../../../crypto/attestation/certificate.ts'
import { toHex } from '../../../crypto/bytes.ts'
import { folderWarnings, openRegistry } from '../../../daemon/authority-folder.ts'
import { authorityFolder } from '../../../daemon/folders.ts'
import { settingsOf } from '../../../network/authority/amendments.ts'
import { networkIdOf } from '../../../network/membership/network-card.ts'
import { softwareTpmNotice } from '../../../network/membership/software-tpms.ts'
import { systemClock } from '../../../platform/clock.ts'
import { report, table, warn } from '../../output.ts'
import type { Options } from './unlock.ts'

const timeOf = (ms: number) => new Date(ms).toISOString()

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

export function showMembers(options: Options): void {
  using registry = openRegistry(authorityFolder(options.dir))
  for (const warning of folderWarnings(authorityFolder(options.dir), registry)) warn(warning)
  const { softwareTpms, states, revokedUsers } = registry.policy().policy
  const peers = registry.peers().map(({ id, name, roles, zone, vendor, addresses, state, expiresAtMs, seenAtMs }) => ({
    ...{ name, peerId: id, roles, zone, vendor, addresses },
    state: state ?? null,
    approved: states.some((approved) => approved.name === state),
    certificateExpires: timeOf(expiresAtMs),
    expired: expiresAtMs <= systemClock.now(),
    lastSeen: timeOf(seenAtMs),
  }))
  const users = registry
    .users()
    .map(({ user, admittedAtMs }) => ({ user, admitted: timeOf(admittedAtMs), revoked: revokedUsers.includes(user) }))
  report(options, { peers, users, softwareTpms }, () => [
    ...table([
      ['NAME', 'ROLES', 'ZONE', 'TPM', 'LAST STATE', 'LAST SEEN', 'CERTIFICATE'],
      ...peers.map((peer) => [
        ...[peer.name, peer.roles.join(), peer.zone, peer.vendor],
        peer.approved ? `${peer.state}` : peer.state ? `${peer.state} (not approved)` : 'none reported',
        peer.lastSeen === timeOf(0) ? 'unknown' : peer.lastSeen,
        `${peer.expired ? 'expired' : 'until'} ${peer.certificateExpires.slice(0, 10)}`,
      ]),
    ]),
    ...users.map(({ user, admitted, revoked }) => `${user}  ${revoked ? 'revoked' : `since ${admitted.slice(0, 10)}`}`),
    ...(softwareTpms ? [softwareTpmNotice] : []),
  ])
}
