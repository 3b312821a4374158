import type { PeerSurroundings, RunningRole } from '../network/surroundings.ts'
import type { Role } from '../network/transport.ts'

export type StartRole = (surroundings: PeerSurroundings) => Promise<RunningRole>

/** How each role starts. A daemon loads only the roles in its certificate. */
export const roleTable: Record<Role, () => Promise<StartRole>> = {
  storage: async () => (await import('../node/storage/index.ts')).startStoragePeer,
  keyserver: async () => (await import('../keyserver/index.ts')).startKeyServer,
  auditor: async () => (await import('../node/auditor/index.ts')).startAuditor,
}
