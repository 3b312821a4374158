import type { PeerId } from '../crypto/ids.ts'
import type { AuditReport, Part } from '../owner-client/index.ts'
import { table } from './output.ts'

const maxLinesListed = 50

export function describePart({ segment, epoch }: Part): string {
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
  return [`No answer, which says nothing against their pieces: ${peers.map(nameOf).sort().join(', ')}`]
}

export function describeUnreadable(unreadable: AuditReport['unreadable']): string[] {
  if (unreadable.length === 0) return []
  const rows = unreadable.flatMap((part) =>
    (part.paths.length > 0 ? part.paths : ['']).map((path) => [describePart(part), path]),
  )
  return ['Too damaged to be read from the peers that answered:', ...listed(rows)]
}
