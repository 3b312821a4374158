import { DeniedError, kindOf, messageOf } from '../../../crypto/errors.ts'
import { type PeerId, type UserId, userIdOf } from '../../../crypto/ids.ts'
import type { Signed, SigningKey } from '../../../crypto/signature.ts'
import { call, type Line } from '../../../network/rpc.ts'
import { type Failure, type Gathered, nameOf } from '../../../protocol/quorum.ts'
import { accountMethods, proveRootKey } from '../../../protocol/recovery/protocol.ts'
import {
  type AccountRecord,
  keptAdmission,
  openAccountRecord,
  outranks,
  type Ranked,
} from '../../../protocol/recovery/records.ts'
import type { Warning } from '../../device/session.ts'
import { canvass, verified } from './canvass.ts'

/** A client's session, or a guest's. */
export interface Asker extends Line {
  warn(warning: Warning): void
}

/** The newest record of each kind that any key server had. */
export type Account = Partial<Record<AccountRecord['kind'], Ranked>>

export function openRecordsOf(user: UserId, records: readonly AccountRecord[]): Ranked[] {
  return verified(() => {
    const opened = records.map(openAccountRecord)
    if (opened.some((record) => record.user !== user)) throw new DeniedError('the record is of another user')
    return opened
  })
}

export function newestOf(records: readonly Ranked[]): Account {
  const account: Account = {}
  for (const record of records) {
    const held = account[record.kind]
    if (!held || outranks(record, held)) account[record.kind] = record
  }
  return account
}

export function nameLiars({ directory, warn }: Asker, failures: readonly Failure[]): void {
  for (const { peer, error } of failures) {
    if (kindOf(error) === 'damaged') warn({ message: `${nameOf(directory, peer)} lied: ${messageOf(error)}`, peer })
  }
}

function accountIn(asker: Asker, { replies, failures }: Gathered<Ranked[]>): Account {
  nameLiars(asker, failures)
  return newestOf(replies.flatMap(({ value }) => value))
}

/** `silent` are the key servers that were asked in vain. */
export async function fetchAccount(asker: Asker, rootKey: SigningKey): Promise<Account & { silent: Failure[] }> {
  const user = userIdOf(rootKey.publicKey)
  const asked = await canvass(asker, {
    subject: user,
    async ask(server) {
      const request = { user, proof: proveRootKey(rootKey, server, asker.transport.self) }
      return openRecordsOf(user, (await call(asker, server, accountMethods.fetch, request)).records)
    },
  })
  return { ...accountIn(asker, asked), silent: asked.failures }
}

/** The record for a log's `bar` action that shuts out the most of a user's devices, if the user has barred any. */
export async function newestBar(asker: Asker, user: UserId): Promise<{ bar: Signed; generation: number } | undefined> {
  const asked = await canvass(asker, {
    subject: user,
    ask: async (server, signal) =>
      openRecordsOf(user, (await call(asker, server, accountMethods.bar, { user }, { signal })).records),
    suffices: () => true,
  })
  const { bar } = accountIn(asker, asked)
  return bar && { bar: bar.signed, generation: bar.rank }
}

export function keepAdmission(rootKey: SigningKey, admission: Signed): AccountRecord {
  return { kind: 'admission', signed: keptAdmission.sign(rootKey, { user: userIdOf(rootKey.publicKey), admission }) }
}

/** Gives the records to every key server. When `hurried`, the slow ones are left to copy them from their fellows. */
export function deposit(
  line: Line,
  user: UserId,
  records: AccountRecord[],
  { also = [], hurried = false }: { also?: readonly PeerId[]; hurried?: boolean } = {},
) {
  return canvass(line, {
    subject: user,
    also,
    ask: (server, signal) => call(line, server, accountMethods.deposit, { records }, { signal }),
    suffices: () => hurried,
  })
}

/** A number above all that the root key has signed. The clock covers one that no key server in reach has heard of. */
export function nextRank({ clock }: Line, newest: Ranked | undefined): number {
  return Math.max((newest?.rank ?? 0) + 1, Math.floor(clock.now()))
}
