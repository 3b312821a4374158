import { equalBytes, utf8 } from '../../crypto/bytes.ts'
import { type ErrorCode, invalidArgument, S3Error } from './errors.ts'
import { cut, type RequestHead } from './request.ts'
import {
  algorithm,
  type Credentials,
  canonicalPath,
  canonicalRequest,
  Signer,
  timestampOf,
  unsignedPayload,
} from './sigv4.ts'

const maxSkewMs = 15 * 60_000
const maxPresignedSeconds = 7 * 86_400

/** What a request says about its own signature. */
export interface Claim {
  accessKeyId: string
  scope: string
  timeMs: number
  signedHeaders: string[]
  signature: string
  /** Only a presigned URL has one. */
  lifeMs: number | undefined
}

/** Chunks of the body are signed with `signer`, in a chain that starts at `signature`. */
export interface Proof {
  signer: Signer
  signature: string
  payloadHash: string
}

function timeOf(text = ''): number {
  const iso = text.replace(/^(\d{4})(\d\d)(\d\d)T(\d\d)(\d\d)(\d\d)Z$/, '$1-$2-$3T$4:$5:$6Z')
  const ms = Date.parse(iso)
  // Date.parse guesses at anything, so the text has to be the one spelling of its result.
  if (ms >= 0 && (timestampOf(ms) === text || new Date(ms).toUTCString() === text.replace(/[+-]0000$/, 'GMT')))
    return ms
  throw new S3Error('AccessDenied', 'Authentication needs a valid Date or x-amz-date header.')
}

function claimOf(code: ErrorCode, field: (name: string) => string | undefined, timeMs: number): Omit<Claim, 'lifeMs'> {
  const [credential, names, signature] = ['Credential', 'SignedHeaders', 'Signature'].map(field)
  if (!credential || !names || !signature) {
    throw new S3Error(code, 'The signature needs a Credential, SignedHeaders and a Signature.')
  }
  const [accessKeyId, scope] = cut(credential, '/')
  if (!/^\d{8}\/[^/]*\/[^/]+\/aws4_request$/.test(scope)) {
    throw new S3Error(code, 'The Credential must read ACCESS-KEY-ID/YYYYMMDD/REGION/s3/aws4_request.')
  }
  if (!timestampOf(timeMs).startsWith(scope.slice(0, 8))) {
    throw new S3Error(code, "The Credential's date is not the date of the request.")
  }
  const signedHeaders = names.split(';')
  if (new Set(signedHeaders).size < signedHeaders.length) throw new S3Error(code, 'SignedHeaders repeats a name.')
  return { accessKeyId, scope, timeMs, signedHeaders, signature }
}

const wrongMechanism = () =>
  new S3Error('InvalidRequest', `The authorization mechanism is not supported. Please use ${algorithm}.`)

function presignedClaim(query: ReadonlyMap<string, string>): Claim {
  const code = 'AuthorizationQueryParametersError'
  if (query.get('X-Amz-Algorithm') !== algorithm) throw new S3Error(code, `X-Amz-Algorithm must be ${algorithm}.`)
  const seconds = query.get('X-Amz-Expires') ?? ''
  if (!/^\d{1,6}$/.test(seconds) || Number(seconds) > maxPresignedSeconds) {
    throw new S3Error(code, `X-Amz-Expires must be a number of seconds up to ${maxPresignedSeconds}, which is a week.`)
  }
  const claim = claimOf(code, (name) => query.get(`X-Amz-${name}`), timeOf(query.get('X-Amz-Date')))
  return { ...claim, lifeMs: 1000 * Number(seconds) }
}

export function readClaim({ headers, query: pairs }: RequestHead): Claim {
  const query = new Map(pairs)
  const authorization = headers.get('authorization')
  const presigned = query.has('X-Amz-Algorithm') || query.has('X-Amz-Signature')
  if (authorization && presigned) throw new S3Error('InvalidArgument', 'Sign in the header or the query, not both.')
  if (presigned) return presignedClaim(query)
  if (query.has('AWSAccessKeyId')) throw wrongMechanism()
  if (!authorization) {
    throw new S3Error('AccessDenied', 'The request is not signed. `strew gateway key create` makes an access key.')
  }
  const [scheme, rest] = cut(authorization, ' ')
  if (scheme !== algorithm) throw wrongMechanism()
  const fields = new Map(rest.split(',').map((field) => cut(field.trim(), '=')))
  const timeMs = timeOf(headers.get('x-amz-date') ?? headers.get('date'))
  return { ...claimOf('AuthorizationHeaderMalformed', (name) => fields.get(name), timeMs), lifeMs: undefined }
}

const isoTime = (ms: number) => new Date(ms).toISOString().replace(/\.\d+/, '')

function checkTime({ timeMs, lifeMs }: Claim, nowMs: number): void {
  const ServerTime = isoTime(nowMs)
  if (lifeMs === undefined) {
    if (Math.abs(nowMs - timeMs) <= maxSkewMs) return
    const details = { RequestTime: timestampOf(timeMs), ServerTime, MaxAllowedSkewMilliseconds: maxSkewMs }
    const message = `The request's time is over 15 minutes from the gateway's, which is ${ServerTime}.`
    throw new S3Error('RequestTimeTooSkewed', message, details)
  }
  if (timeMs - nowMs > maxSkewMs) throw new S3Error('AccessDenied', 'Request is not valid yet', { ServerTime })
  if (nowMs > timeMs + lifeMs) {
    throw new S3Error('AccessDenied', 'Request has expired', { Expires: isoTime(timeMs + lifeMs), ServerTime })
  }
}

/** An unsigned `x-amz-copy-source` would turn a link for one upload into a read of any object. */
function checkCoverage({ headers }: RequestHead, { signedHeaders, lifeMs }: Claim): void {
  // In a header signature the payload's hash is the canonical request's last line.
  const covered = new Set([...signedHeaders, lifeMs === undefined ? 'x-amz-content-sha256' : ''])
  const needed = ['host', ...headers.keys().filter((name) => name.startsWith('x-amz-'))]
  const missing = needed.filter((name) => !covered.has(name))
  if (missing.length === 0) return
  const message = 'There were headers present in the request which were not signed'
  throw new S3Error('AccessDenied', message, { HeadersNotSigned: missing.join(', ') })
}

function payloadHashOf({ headers, query }: RequestHead, { lifeMs }: Claim): string {
  const given = headers.get('x-amz-content-sha256')
  if (lifeMs !== undefined) return given ?? new Map(query).get('X-Amz-Content-Sha256') ?? unsignedPayload
  if (given === undefined) throw new S3Error('InvalidRequest', 'The request lacks the header x-amz-content-sha256.')
  return given
}

export const sameSignature = (a: string, b: string) => equalBytes(utf8(a), utf8(b))

export function checkSignature(head: RequestHead, claim: Claim, secret: string, payloadHash: string): Proof {
  const signer = new Signer(secret, timestampOf(claim.timeMs), claim.scope)
  // Some clients sign the path as they spelled it. Both spellings decode to one key.
  const spellings = new Set([canonicalPath(head.path), head.path])
  const canonicals = [...spellings].map((path) => canonicalRequest(head, claim.signedHeaders, payloadHash, path))
  if (canonicals.some((canonical) => sameSignature(signer.request(canonical), claim.signature))) {
    return { signer, signature: claim.signature, payloadHash }
  }
  const [CanonicalRequest = ''] = canonicals
  throw new S3Error('SignatureDoesNotMatch', 'The signature does not match. Check the secret access key.', {
    AWSAccessKeyId: claim.accessKeyId,
    StringToSign: signer.stringToSign(CanonicalRequest),
    CanonicalRequest,
  })
}

/** Finds who signed a request's head. The body is checked as it is read. Any region will do. */
export async function authenticate<Key extends Credentials>(
  head: RequestHead,
  find: (accessKeyId: string) => Promise<Key | undefined>,
  nowMs: number,
): Promise<Proof & { access: Key }> {
  const claim = readClaim(head)
  const service = claim.scope.split('/')[2] ?? ''
  if (service !== 's3') throw invalidArgument('Credential', service, 'The Credential must name the service s3.')
  checkTime(claim, nowMs)
  checkCoverage(head, claim)
  const access = await find(claim.accessKeyId)
  if (!access) {
    const message = 'This gateway has no such access key. `strew gateway key ls` lists its keys.'
    throw new S3Error('InvalidAccessKeyId', message, { AWSAccessKeyId: claim.accessKeyId })
  }
  return { access, ...checkSignature(head, claim, access.secretAccessKey, payloadHashOf(head, claim)) }
}
