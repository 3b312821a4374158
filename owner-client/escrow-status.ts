import type { Client } from './client.ts'
import { askAboutEscrow, type EscrowStatus } from './tasks/recovery/escrow-status.ts'

/** Undefined for a user with no escrow. It makes no guess. */
export function escrowStatus(client: Client): Promise<EscrowStatus | undefined> {
  return askAboutEscrow(client.session, client.user)
}
