import { repaysTokens, tokensPerBatch } from '../../../crypto/audit/tokens.ts'
import { encryptionKeyOf } from '../../../crypto/encryption-key.ts'
import { messageOf } from '../../../crypto/errors.ts'
import type { Signed } from '../../../crypto/signature.ts'
import type { Surroundings } from '../../../network/surroundings.ts'
import type { Database } from '../../../platform/database.ts'
import { type Batch, BatchMaker, sealBatch } from '../../../protocol/audit/batches.ts'
import { tagPieces } from '../../../protocol/audit/tagging.ts'
import type { Holder, Stored } from '../../../protocol/log/entry.ts'
import type { Follower } from '../../../protocol/log/follower.ts'
import { openBooks, tokenStoreOf } from '../../device/audit-books.ts'
import type { Naming, Warn } from '../naming.ts'
import type { SealedSegment } from './sealed-segment.ts'

/** Each token slows a write, and where an auditor does the routine audits the device needs few. */
const tokensBesideAuditor = 4

export interface WriterAuditParts {
  session: Surroundings & { certificate: Signed }
  log: Pick<Follower, 'state'>
  naming: Naming
  warn: Warn
}

/** Makes what audits will need while the writer still has a segment's ciphertext in memory. */
export class WriterAudits implements Disposable {
  readonly #parts: WriterAuditParts
  readonly #signal: AbortSignal
  #database: Database | undefined

  /** `signal` aborts before this is disposed of. */
  constructor(parts: WriterAuditParts, signal: AbortSignal) {
    this.#parts = parts
    this.#signal = signal
  }

  [Symbol.dispose](): void {
    this.#database?.close()
  }

  #books(): Database {
    this.#signal.throwIfAborted()
    this.#database ??= openBooks(this.#parts.session)
    return this.#database
  }

  /** Audits and repair can make up for whatever fails here, so it never fails a write. */
  async prepare(sealed: SealedSegment, holders: readonly Holder[]): Promise<Pick<Stored, 'tokens' | 'tagged'>> {
    const unlessFailed = <T>(what: string, making: Promise<T>) =>
      making.catch((error: unknown) => {
        this.#signal.throwIfAborted()
        this.#parts.warn(`no ${what} were made: ${messageOf(error)}. Run: strew repair ${this.#parts.naming.argument}`)
        return undefined
      })
    const { publicAudit } = this.#parts.log.state.settings
    return {
      tokens: repaysTokens(sealed.shape) ? await unlessFailed('audit tokens', this.#tokens(sealed)) : undefined,
      tagged: publicAudit ? await unlessFailed('public tags', this.#tag(sealed, holders)) : undefined,
    }
  }

  /** Keeps one batch on this device, and returns another that only the auditor can open. */
  async #tokens(sealed: SealedSegment): Promise<Uint8Array | undefined> {
    const { session, log } = this.#parts
    const { state } = log
    const vault = state.id
    const segment = sealed.segment.id
    const makeBatch = (count: number): Batch => {
      const maker = new BatchMaker(sealed.shape, count, session.random)
      maker.add(0, sealed.stripes())
      return maker.finish()
    }
    tokenStoreOf(session, this.#books()).keep(
      vault,
      segment,
      makeBatch(state.auditor ? tokensBesideAuditor : tokensPerBatch),
    )
    if (!state.auditor) return undefined
    const parties = { sender: encryptionKeyOf(session.identity), auditKey: state.auditor.publicKey, vault, segment }
    return sealBatch(makeBatch(tokensPerBatch), parties, session.random)
  }

  async #tag(sealed: SealedSegment, holders: readonly Holder[]) {
    const { session, log } = this.#parts
    const windows = [{ firstStripe: 0, stripes: sealed.stripes() }]
    const order = { state: log.state, segment: sealed.segment, holders, windows, signal: this.#signal }
    const { tagged, failures } = await tagPieces(session, this.#books(), order)
    for (const { peer, error } of failures)
      this.#parts.warn(`has no public tags until repair: ${messageOf(error)}`, peer)
    return tagged
  }
}
