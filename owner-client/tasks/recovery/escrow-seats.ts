import { equalBytes, toHex } from '../../../crypto/bytes.ts'
import { present } from '../../../crypto/errors.ts'
import { encodeRecord } from '../../../crypto/record.ts'
import { call, type Line } from '../../../network/rpc.ts'
import type { Seated } from '../../../protocol/log/entry.ts'
import { vaultTopic } from '../../../protocol/log/protocol.ts'
import { escrowMethods } from '../../../protocol/recovery/protocol.ts'
import { type EscrowCard, escrowKeyOf } from '../../../protocol/recovery/records.ts'
import { canvass } from './canvass.ts'

/**
 * Who may have an escrow's shares now, the likeliest first. It is the servers' word, and needs to be no more: only
 * shares of the key that the card names give answers that verify.
 */
export async function seatsOf(line: Line, card: EscrowCard): Promise<Seated[]> {
  const { user, log, servers, commitments } = card
  if (!log) return [{ servers, commitments }]
  const also = await line.directory.providers(vaultTopic(log)).catch(() => [])
  const { replies } = await canvass(line, {
    subject: `escrow/${card.name}`,
    also,
    ask: (server, signal) => call(line, server, escrowMethods.seats, { user, log }, { signal }),
    suffices: () => true,
  })
  const fits = (other: Seated) =>
    other.commitments.length === commitments.length && equalBytes(present(other.commitments[0]), escrowKeyOf(card))
  const claims = replies.flatMap(({ value }) => (value.seated && fits(value.seated.committee) ? value.seated : []))
  // Up to t - 1 servers may lie, so what t of them say comes first.
  const ranked = [...Map.groupBy(claims, (claim) => toHex(encodeRecord(claim))).values()]
    .map((same) => ({ ...present(same[0]), isAgreed: same.length >= commitments.length }))
    .sort((a, b) => Number(b.isAgreed) - Number(a.isAgreed) || b.seq - a.seq)
  return ranked.length > 0 ? ranked.map(({ committee }) => committee) : [{ servers, commitments }]
}
