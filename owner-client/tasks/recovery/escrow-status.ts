import { equalBytes } from '../../../crypto/bytes.ts'
import { messageOf, present } from '../../../crypto/errors.ts'
import type { PeerId, UserId } from '../../../crypto/ids.ts'
import { newestFormat } from '../../../crypto/record.ts'
import { call } from '../../../network/rpc.ts'
import { gather, nameOf } from '../../../protocol/quorum.ts'
import { escrowMethods } from '../../../protocol/recovery/protocol.ts'
import { escrowCard, escrowKeyOf } from '../../../protocol/recovery/records.ts'
import { type Asker, nameLiars, newestOf, openRecordsOf } from './account.ts'
import { canvass } from './canvass.ts'
import { seatsOf } from './escrow-seats.ts'
import type { EscrowInfo } from './set-escrow.ts'

export interface EscrowStatus extends EscrowInfo {
  /** The escrow's key servers that do not answer, or no longer have their share. */
  lost: { peer: PeerId; reason: string }[]
  /** Guesses at the passphrase since the root key was last used, on the server that counts the most. */
  guesses: number
  /** What to tell the user, as soon as one key server is lost or the escrow could heal. */
  warning: string | undefined
}

export async function askAboutEscrow(session: Asker, user: UserId): Promise<EscrowStatus | undefined> {
  const ask = async (server: PeerId) => {
    const reply = await call(session, server, escrowMethods.status, {})
    return { ...reply, records: openRecordsOf(user, reply.records) }
  }
  const first = await canvass(session, { subject: user, ask })
  nameLiars(session, first.failures)
  const { escrow } = newestOf(first.replies.flatMap(({ value }) => value.records))
  if (!escrow) return undefined
  const card = escrowCard.peek(escrow.signed)
  const { servers } = present((await seatsOf(session, card))[0])
  const asked = [...first.replies, ...first.failures].map(({ peer }) => peer)
  const rest = await gather(
    servers.filter((server) => !asked.includes(server)),
    ask,
  )
  const isHolder = ({ peer }: { peer: PeerId }) => servers.includes(peer)
  const replies = [...first.replies, ...rest.replies].filter(isHolder)
  const lost = [
    ...[...first.failures, ...rest.failures]
      .filter(isHolder)
      .map(({ peer, error }) => ({ peer, reason: messageOf(error) })),
    ...replies
      .filter(({ value }) => !value.keys.some((key) => equalBytes(key, escrowKeyOf(card))))
      .map(({ peer }) => ({ peer, reason: 'it no longer has its share' })),
  ]

  const { name } = card
  const heals = card.log !== undefined
  const threshold = card.commitments.length
  const left = servers.length - lost.length
  const names = lost.map(({ peer }) => nameOf(session.directory, peer)).sort()
  const warning =
    `the escrow "${name}" has lost the key server${names.length > 1 ? 's' : ''} ${names.join(', ')}: it needs ` +
    `${threshold} and has ${left}${left < threshold ? ', so it cannot be opened' : ''}. ` +
    `${heals && left >= threshold ? 'Unless the key servers mend that by themselves, move' : 'Move'} it with \`strew recovery set\`.`
  const couldHeal = !heals && servers.every((server) => (session.directory.known(server)?.format ?? 1) >= newestFormat)
  const advice = `the escrow "${name}" is of format 1, so nothing replaces a key server that it loses. Run \`strew recovery set\` again.`
  const guesses = Math.max(0, ...replies.map(({ value }) => value.guesses))
  return {
    name,
    threshold,
    keyServers: servers,
    format: heals ? newestFormat : 1,
    lost,
    guesses,
    warning: lost.length > 0 ? warning : couldHeal ? advice : undefined,
  }
}
