import type { PeerId } from '../../../crypto/ids.ts'
import type { Directory, PeerReport } from '../../../network/directory.ts'
import type { Clock } from '../../../platform/clock.ts'
import { parseDuration } from '../../../platform/quantities.ts'

const warnBeforeMs = parseDuration('60d')
const maxNamed = 3

export interface CertificateOutlook {
  /** When the first of the certificates runs out. Undefined if none is known. */
  expiresAtMs: number | undefined
  /** Undefined while the peers renew in good time. */
  warning: string | undefined
}

type Dated = PeerReport & { expiresAtMs: number }

/** A peer renews after a third of its certificate's life, so a short life is no cause to warn before its last third. */
function isRunningOut({ expiresAtMs, certifiedAtMs = -Infinity }: Dated, nowMs: number): boolean {
  return expiresAtMs - nowMs <= Math.min(warnBeforeMs, (expiresAtMs - certifiedAtMs) / 3)
}

function warningOf(first: Dated, all: readonly Dated[], nowMs: number): string {
  const names = all.slice(0, maxNamed).map(({ name }) => name)
  const whose = all.length > maxNamed ? `${names.join(', ')} and ${all.length - maxNamed} more` : names.join(', ')
  const day = new Date(first.expiresAtMs).toISOString().slice(0, 10)
  const ended = first.expiresAtMs <= nowMs
  const what =
    all.length === 1
      ? `the certificate of ${whose} ${ended ? 'ran' : 'runs'} out on ${day}`
      : `the certificates of ${whose} ${ended ? 'began to run out on' : 'run out from'} ${day}`
  return (
    `${what}, and a peer without one is refused. Ask the network's operator to run \`strew authority serve\`, ` +
    'or `strew authority recover` if the authority is lost.'
  )
}

/**
 * What the directory knows of these peers' certificates, with no traffic. Name peers that were called in this run:
 * any other may have renewed since. One that did not answer is left out for that reason.
 */
export function certificateOutlook(
  { directory, clock }: { directory: Pick<Directory, 'known'>; clock: Pick<Clock, 'now'> },
  peers: Iterable<PeerId>,
): CertificateOutlook {
  const nowMs = clock.now()
  const dated = [...new Set(peers)]
    .map((peer) => directory.known(peer))
    .filter((report): report is Dated => report?.expiresAtMs !== undefined && report.state !== 'unreachable')
    .sort((a, b) => a.expiresAtMs - b.expiresAtMs)
  const runningOut = dated.filter((peer) => isRunningOut(peer, nowMs))
  const [first] = runningOut
  return { expiresAtMs: dated[0]?.expiresAtMs, warning: first && warningOf(first, runningOut, nowMs) }
}
