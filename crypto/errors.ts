export const errorKinds = ['failure', 'invalid', 'not-found', 'denied', 'unavailable', 'damaged', 'conflict'] as const
export type ErrorKind = (typeof errorKinds)[number]

/** Every error that Strew raises on purpose. `kind` survives the wire and decides the exit code. */
export class StrewError extends Error {
  override name = 'StrewError'
  readonly kind: ErrorKind = 'failure'
}

/** Input that is malformed, or past a limit. */
export class InvalidError extends StrewError {
  override name = 'InvalidError'
  override readonly kind = 'invalid'
}

export class NotFoundError extends StrewError {
  override name = 'NotFoundError'
  override readonly kind = 'not-found'
}

/** The caller lacks the right, or its proof was refused. */
export class DeniedError extends StrewError {
  override name = 'DeniedError'
  override readonly kind = 'denied'
}

/** A peer, or too many of them, did not answer. Trying again later can succeed. */
export class UnavailableError extends StrewError {
  override name = 'UnavailableError'
  override readonly kind = 'unavailable'
}

/** Bytes that fail their hash, tag or signature. */
export class DamagedError extends StrewError {
  override name = 'DamagedError'
  override readonly kind = 'damaged'
}

/** Another writer came first. */
export class ConflictError extends StrewError {
  override name = 'ConflictError'
  override readonly kind = 'conflict'
}

const classes: Record<ErrorKind, new (message: string, options?: ErrorOptions) => StrewError> = {
  failure: StrewError,
  invalid: InvalidError,
  'not-found': NotFoundError,
  denied: DeniedError,
  unavailable: UnavailableError,
  damaged: DamagedError,
  conflict: ConflictError,
}

export function errorOfKind(kind: ErrorKind, message: string, options?: ErrorOptions): StrewError {
  return new classes[kind](message, options)
}

export function kindOf(error: unknown): ErrorKind {
  return error instanceof StrewError ? error.kind : 'failure'
}

export function messageOf(error: unknown): string {
  return error instanceof Error ? error.message : String(error)
}

/** The `code` of a system error, such as `ENOENT`. */
export function systemCodeOf(error: unknown): string | undefined {
  return error instanceof Error && 'code' in error && typeof error.code === 'string' ? error.code : undefined
}

/** For values whose absence is a bug of ours. Input from outside gets a typed error instead. */
export function present<T>(value: T | undefined | null, what = 'a value'): T {
  if (value === undefined || value === null) throw new Error(`bug: ${what} is missing`)
  return value
}
