import { kindOf, messageOf } from '../../crypto/errors.ts'
import type { PeerId } from '../../crypto/ids.ts'
import type { Subject } from '../audit/protocol.ts'
import { SourcesFailed } from '../pieces/windows.ts'
import { nameOf } from '../quorum.ts'
import type { Need, Pass, Rebuilt } from './pass.ts'

/** A peer that blames its sources may be the one at fault, so another gets a try before the subject is given up. */
const maxSourceFailures = 2

/** How pieces, or codewords, are rebuilt. */
export interface Builder {
  mend(need: Need, peer: PeerId, signal: AbortSignal): Promise<void>
  move(need: Need, to: PeerId, signal: AbortSignal): Promise<void>
}

export interface Treatment {
  mended: Rebuilt[]
  /** These count once the log has them. */
  moved: Rebuilt[]
  /** Why a need is still open. `futile` says that a peer was set to work in vain. */
  unmet?: { reason: string; futile: boolean }
}

/** Meets a subject's needs one after another, each with the first remedy that works. */
export async function treat(pass: Pass, subject: Subject, holders: PeerId[], needs: Need[], builder: Builder) {
  const { place, records, signal } = pass.verifier
  const treatment: Treatment = { mended: [], moved: [] }
  let sourceFailures = 0
  let lastFailure: string | undefined

  const attempt = async (need: Need, remedy: keyof Builder, to: PeerId) => {
    const repair = { subject, from: need.peer ?? null, to, cause: need.cause }
    try {
      await pass.attempt(repair, (watched) => builder[remedy](need, to, watched))
    } catch (error) {
      signal.throwIfAborted()
      lastFailure = `${nameOf(place.directory, to)} could not rebuild it: ${messageOf(error)}`
      // A conflict means that the placement has changed, which is no fault of the peer's.
      if (error instanceof SourcesFailed || kindOf(error) === 'conflict') sourceFailures++
      else if (remedy === 'move') pass.unfit.set(to, error)
      return false
    }
    if (remedy === 'mend') records.markMended(subject, to)
    treatment[remedy === 'mend' ? 'mended' : 'moved'].push(repair)
    return true
  }
  const meet = async (need: Need) => {
    const added = treatment.moved.map(({ to }) => to)
    const leaves = (peer: PeerId) => needs.some((other) => other.peer === peer && other.remedies[0] === 'move')
    const staying = [...holders.filter((peer) => peer !== need.peer && !leaves(peer)), ...added]
    for (const remedy of need.remedies) {
      const own = need.peer ? [need.peer] : []
      for (const to of remedy === 'mend' ? own : await pass.spares(subject, [...holders, ...added], staying)) {
        if (sourceFailures >= maxSourceFailures) return false
        if (await attempt(need, remedy, to)) return true
      }
    }
    return false
  }

  // Mending comes first, since it adds sources for the rest.
  const rank = ({ remedies }: Need) => Number(remedies[0] !== 'mend')
  for (const need of needs.toSorted((a, b) => rank(a) - rank(b))) {
    if (await meet(need)) continue
    const reason = lastFailure ?? 'no other storage peer is ready to take a piece'
    treatment.unmet = { reason, futile: lastFailure !== undefined }
  }
  return treatment
}
