import { kindOf, messageOf } from '../../crypto/errors.ts'
import { type ErrorKind, StrewError } from '../../owner-client/index.ts'

/** Codes and statuses from "Error responses" in the Amazon S3 API Reference. */
const statuses = {
  AccessDenied: 403,
  AuthorizationHeaderMalformed: 400,
  AuthorizationQueryParametersError: 400,
  BadDigest: 400,
  BadRequest: 400,
  BucketAlreadyExists: 409,
  BucketAlreadyOwnedByYou: 409,
  BucketNotEmpty: 409,
  EntityTooLarge: 400,
  EntityTooSmall: 400,
  IncompleteBody: 400,
  InternalError: 500,
  InvalidAccessKeyId: 403,
  InvalidArgument: 400,
  InvalidBucketName: 400,
  InvalidDigest: 400,
  InvalidPart: 400,
  InvalidPartNumber: 416,
  InvalidPartOrder: 400,
  InvalidRange: 416,
  InvalidRequest: 400,
  InvalidStorageClass: 400,
  InvalidTag: 400,
  InvalidURI: 400,
  KeyTooLongError: 400,
  MalformedTrailerError: 400,
  MalformedXML: 400,
  MaxMessageLengthExceeded: 400,
  MetadataTooLarge: 400,
  MethodNotAllowed: 405,
  MissingContentLength: 411,
  NoSuchBucket: 404,
  NoSuchKey: 404,
  NoSuchUpload: 404,
  NoSuchVersion: 404,
  NotImplemented: 501,
  OperationAborted: 409,
  PreconditionFailed: 412,
  RequestHeaderSectionTooLarge: 400,
  RequestTimeTooSkewed: 403,
  RequestTimeout: 400,
  ServiceUnavailable: 503,
  SignatureDoesNotMatch: 403,
  SlowDown: 503,
  XAmzContentSHA256Mismatch: 400,
} as const
export type ErrorCode = keyof typeof statuses

/** A refusal in S3's terms. `details` become elements of its XML, and `headers` go with the response. */
export class S3Error extends StrewError {
  override name = 'S3Error'
  readonly code: ErrorCode
  readonly details: Record<string, string | number | undefined>
  readonly headers: Record<string, string>

  constructor(code: ErrorCode, message: string, details: S3Error['details'] = {}, headers: S3Error['headers'] = {}) {
    super(message)
    this.code = code
    this.details = details
    this.headers = headers
  }

  get status(): number {
    return statuses[this.code]
  }
}

export const invalidArgument = (name: string, value: string, message: string) =>
  new S3Error('InvalidArgument', message, { ArgumentName: name, ArgumentValue: value })

export const notImplemented = (what: string) => new S3Error('NotImplemented', `Strew does not implement ${what}.`)

const codes: Record<ErrorKind, ErrorCode> = {
  failure: 'InternalError',
  invalid: 'InvalidRequest',
  // Operations look for keys, versions and uploads themselves, so what the library misses is a vault.
  'not-found': 'NoSuchBucket',
  denied: 'AccessDenied',
  unavailable: 'ServiceUnavailable',
  damaged: 'InternalError',
  conflict: 'OperationAborted',
}

export function asS3Error(error: unknown): S3Error {
  if (error instanceof S3Error) return error
  const message = error instanceof StrewError ? messageOf(error) : 'The gateway failed. Its log says why.'
  return new S3Error(codes[kindOf(error)], message)
}
