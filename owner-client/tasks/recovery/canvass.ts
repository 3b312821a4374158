import { DamagedError, kindOf } from '../../../crypto/errors.ts'
import type { PeerId } from '../../../crypto/ids.ts'
import type { Line } from '../../../network/rpc.ts'
import { rankPeers } from '../../../protocol/placement.ts'
import { type Gathered, gather, shortfall } from '../../../protocol/quorum.ts'
import { notReady } from '../../device/roster.ts'

/** Key servers copy accounts to each other, so beyond this number the rest hear of a change from their fellows. */
export const maxCanvassed = 64
const stragglerMs = 3000

export interface Canvass<T> {
  /** Decides which servers are asked where there are too many. */
  subject: string
  /** Asked as well, whatever is known of them. */
  also?: readonly PeerId[]
  ask(server: PeerId, signal: AbortSignal): Promise<T>
  /** Once a reply is such, the other servers get only a little longer. */
  suffices?(reply: T): boolean
}

/** Asks every key server that can be found. Throws if none answers. */
export async function canvass<T>(line: Line, { subject, also = [], ask, suffices }: Canvass<T>): Promise<Gathered<T>> {
  const { directory, clock } = line
  const ready = rankPeers(await directory.ready('keyserver', maxCanvassed), subject).slice(0, maxCanvassed)
  const impatient = new AbortController()
  let cancel: (() => void) | undefined
  const asked = await gather([...new Set([...ready.map(({ id }) => id), ...also])], async (server) => {
    const reply = await ask(server, impatient.signal)
    if (suffices?.(reply)) cancel ??= clock.after(stragglerMs, () => impatient.abort())
    return reply
  }).finally(() => cancel?.())
  if (asked.replies.length > 0) return asked
  const failures = [...asked.failures, ...(await notReady(directory, 'keyserver', asked.failures))]
  throw shortfall(directory, { wanted: 'key servers needed answered', needed: 1, reached: 0, failures })
}

/** Opens what a server sent. A bad signature in it is the server's fault, and says nothing of the caller's rights. */
export function verified<T>(open: () => T): T {
  try {
    return open()
  } catch (error) {
    if (kindOf(error) === 'failure') throw error
    throw new DamagedError("it sent a record that the user's root key did not sign")
  }
}
