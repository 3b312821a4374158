import type { PeerId } from '../../crypto/ids.ts'
import type { Epoch, Placement, VaultState } from '../log/state.ts'
import { piecesWanted } from '../log/state.ts'
import type { Subject } from './protocol.ts'

/** How far one segment, or one epoch's capsule, is from being unreadable. */
export interface Margin {
  subject: Subject
  sound: PeerId[]
  unsound: PeerId[]
  /** How many more of its holders may be lost. Below 0, too many are. */
  spare: number
  /** What `spare` is with every holder in place. */
  fullSpare: number
  isWhole: boolean
}

export type IsSound = (subject: Subject, peer: PeerId) => boolean

function marginOf(subject: Subject, holders: readonly PeerId[], needed: number, wanted: number, isSound: IsSound) {
  const sound = holders.filter((peer) => isSound(subject, peer))
  const unsound = holders.filter((peer) => !sound.includes(peer))
  const isWhole = unsound.length === 0 && sound.length >= wanted
  return { subject, sound, unsound, spare: sound.length - needed, fullSpare: wanted - needed, isWhole }
}

export function segmentMargin(state: VaultState, segment: Placement, isSound: IsSound): Margin {
  const peers = segment.holders.map(({ peer }) => peer)
  return marginOf(segment.id, peers, segment.k, piecesWanted(state, segment), isSound)
}

export function capsuleMargin({ settings }: VaultState, { capsule, holders }: Epoch, isSound: IsSound): Margin {
  const { n, fanout } = settings
  const needed = capsule.ciphertextHashes.length
  const margin = marginOf(capsule.epoch, holders, needed, Math.min(n, needed * fanout), isSound)
  // Each ciphertext went to `fanout` holders, and the capsule is lost with all of those.
  const sure = Math.max(0, fanout - 1 - margin.unsound.length)
  return { ...margin, spare: Math.min(margin.spare, sure), fullSpare: Math.min(margin.fullSpare, fanout - 1) }
}
