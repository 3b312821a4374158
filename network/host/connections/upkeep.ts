import type { Control } from './control.ts'
import type { Core } from './dialer.ts'
import { tickMs } from './session.ts'

/** Connections that a host dialled and no longer uses. Past this many, the longest idle are closed. */
const maxIdleSessions = 16
const idleAfterTicks = 6

function closeIdle({ sessions }: Core, control: Control): void {
  const idle = sessions
    .all()
    .filter(({ connection, idleTicks }) => connection.direction === 'outbound' && idleTicks >= idleAfterTicks)
    .filter((session) => session.usable && !session.working)
  const spare = idle.filter((session) => sessions.best(session.id) !== session)
  const unneeded = idle.filter((session) => !spare.includes(session) && !control.needs(session))
  const used = unneeded.filter((session) => session.used).sort((a, b) => a.idleTicks - b.idleTicks)
  // A connection that served only to find peers is not kept, or bootstrap peers would hold one for every host.
  const surplus = [...used.slice(maxIdleSessions), ...unneeded.filter((session) => !session.used)]
  for (const session of [...spare, ...surplus]) void control.retire(session)
}

/** Starts the timers that challenge, watch and close connections. Returns what to call when the policy changes. */
export function keepWatch(core: Core, control: Control): () => void {
  const { own, book, sessions, stopped } = core
  const { clock } = own
  const challengeAll = () => {
    for (const session of sessions.all()) void control.challenge(session)
  }
  // All hosts challenge at the same moments of the clock, so that each TPM answers a round with a quote or two.
  const scheduleChallenges = (): (() => void) => {
    const { attestEveryMs } = own.policy.timings
    return clock.after(Math.ceil(attestEveryMs - (clock.now() % attestEveryMs)), () => {
      cancelChallenges = scheduleChallenges()
      challengeAll()
    })
  }
  const scheduleTick = (): (() => void) =>
    clock.after(tickMs, () => {
      cancelTick = scheduleTick()
      sessions.watch()
      closeIdle(core, control)
    })
  let cancelChallenges = scheduleChallenges()
  let cancelTick = scheduleTick()
  stopped.addEventListener('abort', () => {
    cancelChallenges()
    cancelTick()
  })
  return () => {
    if (stopped.aborted) return
    cancelChallenges()
    cancelChallenges = scheduleChallenges()
    // Verdicts were passed under the old policy.
    for (const peer of book.others()) book.makeDue(peer)
    challengeAll()
  }
}
