import { parseXml, XmlElement } from '@rgrove/parse-xml'
import type * as z from 'zod'
import { messageOf } from '../../crypto/errors.ts'
import { validate } from '../../crypto/record.ts'
import { decodeText } from '../../platform/text-file.ts'
import { S3Error } from './errors.ts'

export const maxXmlBytes = 4 * 2 ** 20
/** 10,000 parts, each with its number, its ETag and a checksum, open and close 80,000 tags. */
const maxXmlTags = 120_000
const maxXmlDepth = 8

export const xmlDeclaration = '<?xml version="1.0" encoding="UTF-8"?>\n'
const namespace = 'http://s3.amazonaws.com/doc/2006-03-01/'

/** Elements by name. An array repeats its element, and undefined leaves it out. */
export interface XmlFields {
  [name: string]: XmlValue | XmlValue[] | undefined
}
type XmlValue = string | number | boolean | XmlFields

const entities: Record<string, string> = { '&': '&amp;', '<': '&lt;', '>': '&gt;', '"': '&quot;' }

/** Parsers rewrite a raw carriage return. XML 1.0 has no way to hold the other controls, and S3 sends them like this. */
const escaped = (text: string) =>
  text.replace(
    /[&<>"\p{Cc}\ufffe\uffff]/gu,
    (character) => entities[character] ?? `&#x${character.charCodeAt(0).toString(16)};`,
  )

function contentOf(value: XmlValue): string {
  if (typeof value !== 'object') return escaped(String(value))
  let text = ''
  for (const [name, field] of Object.entries(value)) {
    for (const each of Array.isArray(field) ? field : [field]) {
      if (each !== undefined) text += `<${name}>${contentOf(each)}</${name}>`
    }
  }
  return text
}

/** A document's root element. Several fields follow one another, for where elements of two names alternate. */
export function xmlOf(root: string, ...fields: XmlFields[]): string {
  return `<${root} xmlns="${namespace}">${fields.map(contentOf).join('')}</${root}>`
}

/** S3 gives errors no namespace, and some clients depend on that. */
export function errorXml({ code, message, details }: S3Error, requestId: string): string {
  return contentOf({ Error: { Code: code, Message: message, ...details, RequestId: requestId } })
}

const localName = ({ name }: XmlElement) => name.slice(name.indexOf(':') + 1)

/** An element's text, or its children by name. Those named in `repeated` come as arrays. */
function plain(element: XmlElement, repeated: string | undefined, depth: number): unknown {
  if (depth > maxXmlDepth) throw new Error('its elements nest too deeply')
  const children = element.children.filter((child) => child instanceof XmlElement)
  if (children.length === 0) return depth === 0 ? {} : element.text
  return Object.fromEntries(
    [...Map.groupBy(children, localName)].map(([name, group]) => {
      if (name !== repeated && group.length > 1) throw new Error(`it has more than one ${name}`)
      const values = group.map((child) => plain(child, repeated, depth + 1))
      return [name, name === repeated ? values : values[0]]
    }),
  )
}

export interface XmlShape<T> {
  root: string
  /** The element that may occur several times. */
  repeated?: string
  schema: z.ZodType<T>
}

/** The parser expands no entities of the sender's and fetches nothing. */
export function readXml<T>(bytes: Uint8Array, { root, repeated, schema }: XmlShape<T>): T {
  try {
    const text = decodeText(bytes, 'the body', { anyCodePage: true }).trimStart()
    if (text.split('<', maxXmlTags + 1).length > maxXmlTags) throw new Error('it has too many elements')
    if (text.includes('\ufffd') && !Buffer.from(bytes).includes('\ufffd')) throw new Error('it is not UTF-8')
    const element = parseXml(text).root
    if (!element || localName(element) !== root) throw new Error(`its root is not ${root}`)
    return validate(schema, plain(element, repeated, 0), root)
  } catch (error) {
    const [reason = ''] = messageOf(error).split('\n')
    throw new S3Error('MalformedXML', `The XML is not well-formed or does not fit the schema: ${reason.slice(0, 200)}`)
  }
}
