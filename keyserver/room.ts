import { UnavailableError } from '../crypto/errors.ts'
import type { Route } from '../network/rpc.ts'
import type { PeerSurroundings } from '../network/surroundings.ts'
import type { Database } from '../platform/database.ts'
import { isDiskFull, Reserve } from '../platform/reserve.ts'
import { fullKeyServerNotice } from '../protocol/keys/protocol.ts'
import { type Entry, entryRecord } from '../protocol/log/entry.ts'

/** Deleting, pruning, repair and changes of members or keys add none. Nor does what the recovery code approves. */
function addsData(entry: Entry): boolean {
  const { actions, secretHash, approval } = entryRecord.peek(entry.signed)
  return !approval && actions.some(({ type }) => type === 'store' || (type === 'refer' && secretHash))
}

/** What a key server does about a full disk: it refuses new data, and keeps its reserve for all else. */
export class Room {
  readonly reserve: Reserve

  constructor(database: Database, place: PeerSurroundings) {
    const { journal } = place
    const tell = (isSpent: boolean) => {
      journal.gauge('key_server_full', Number(isSpent))
      journal.problem(
        'keyserver-full',
        isSpent ? 'the disk is full, so this key server takes no new data. Make room on it.' : undefined,
      )
    }
    // A reserve that is found whole is no news, and an earlier run may have told of a full disk.
    tell(false)
    this.reserve = new Reserve(database, place, 'keyserver', tell)
  }

  /** Why this server takes no new data, if it does not. */
  async objection(): Promise<Error | undefined> {
    await this.reserve.measure()
    return this.reserve.isSpent ? new UnavailableError(fullKeyServerNotice) : undefined
  }

  async objectionTo(entry: Entry): Promise<Error | undefined> {
    return addsData(entry) ? this.objection() : undefined
  }

  /** The same route, tried again with the reserve if the disk refuses a write. */
  backed(route: Route): Route {
    const explain = (error: unknown) => {
      throw isDiskFull(error) ? new UnavailableError(fullKeyServerNotice, { cause: error }) : error
    }
    return { ...route, run: (request, asked) => this.reserve.backing(() => route.run(request, asked)).catch(explain) }
  }
}
