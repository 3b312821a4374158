import type { PeerId } from '../crypto/ids.ts'
import type { AuditReport, Part, VaultInfo } from '../owner-client/index.ts'
import { table } from './output.ts'

const maxLinesListed = 50

export function describePart({ segment, epoch, share }: Part): string {
  if (share) return 'a share of the key'
  return segment ? `segment ${segment}` : epoch === undefined ? 'its pieces' : `the key of epoch ${epoch}`
}

/** A table cut to a length that can be read. `--json` has it all. */
export function listed(rows: readonly (readonly string[])[]): string[] {
  const lines = table(rows.slice(0, maxLinesListed)).map((line) => `  ${line}`)
  return rows.length > maxLinesListed
    ? [...lines, `  and ${rows.length - maxLinesListed} more; --json lists all`]
    : lines
}

export function describeUnreachable(peers: readonly PeerId[], nameOf: (peer: PeerId) => string): string[] {
  if (peers.length === 0) return []
  return [`No answer, which says nothing against what they hold: ${peers.map(nameOf).sort().join(', ')}`]
}

/** What to do about key servers that cannot prove their shares. A reshare needs the key, and so `threshold` that can. */
export function shareRemedy({ role, threshold, keyServers }: VaultInfo, name: string, failed: number): string {
  const command = `strew vault reshare ${name}`
  if (keyServers.length - failed < threshold)
    return `Too few shares are sound to open the vault. Restore those key servers from backups, and then run: ${command}`
  return `${role === 'owner' ? 'Deal' : 'The owner deals'} new shares with: ${command}`
}

export function describeUnreadable(unreadable: AuditReport['unreadable']): string[] {
  if (unreadable.length === 0) return []
  const rows = unreadable.flatMap((part) =>
    (part.paths.length > 0 ? part.paths : ['']).map((path) => [describePart(part), path]),
  )
  return ['Too damaged to be read from the peers that answered:', ...listed(rows)]
}
