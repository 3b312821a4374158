import type { PeerId } from '../../../crypto/ids.ts'
import type { Host } from '../../../network/host/options.ts'
import type { Clock } from '../../../platform/clock.ts'
import { certificateOutlook } from './certificates.ts'

const lookEveryMs = 3_600_000
const maxWatched = 1024
const stillReadable = 'Meanwhile, `--accept-expired` lets you read from such peers.'

/**
 * Warns once if the certificates that peers showed in this run's handshakes are running out. It looks when it is
 * disposed of, and hourly for a program that runs on.
 */
export function watchCertificates(
  { events, directory }: Pick<Host, 'events' | 'directory'>,
  clock: Clock,
  warn: (message: string) => void,
): Disposable {
  const met = new Set<PeerId>()
  const meet = ({ id }: { id: PeerId }) => void (met.size < maxWatched && met.add(id))
  events.on('accepted', meet).on('refused', meet)
  let warned = false
  const look = () => {
    const { warning, expiresAtMs = Infinity } = certificateOutlook({ directory, clock }, met)
    if (warned || !warning) return
    warned = true
    const refused = expiresAtMs <= clock.now() && [...met].some((peer) => directory.known(peer)?.state === 'refused')
    warn(refused ? `${warning}\n${stillReadable}` : warning)
  }
  const schedule = (): (() => void) =>
    clock.after(lookEveryMs, () => {
      cancel = schedule()
      look()
    })
  let cancel = schedule()
  return {
    [Symbol.dispose]() {
      cancel()
      look()
    },
  }
}
