import * as z from 'zod'
import { S3Error } from './errors.ts'
import { parseQuery } from './request.ts'

const maxTags = 10
const maxKeyLength = 128
const maxValueLength = 256

export const tagsSchema = z.array(z.tuple([z.string(), z.string()]))
export type Tags = z.infer<typeof tagsSchema>

/** S3 counts lengths in UTF-16 units, and gives tags back sorted. */
export function checkTags(tags: Tags): Tags {
  if (tags.length > maxTags) throw new S3Error('BadRequest', `An object has at most ${maxTags} tags.`)
  if (new Map(tags).size < tags.length) throw new S3Error('InvalidTag', 'Two tags have the same key.')
  for (const [key, value] of tags) {
    if (key && key.length <= maxKeyLength && value.length <= maxValueLength && !/\p{Cc}/u.test(key + value)) continue
    const limits = `a key of 1 to ${maxKeyLength} characters and a value of up to ${maxValueLength}`
    throw new S3Error('InvalidTag', `A tag has ${limits}, and no control characters.`)
  }
  return tags.toSorted(([a], [b]) => (a < b ? -1 : 1))
}

export const tagsInHeader = (text = ''): Tags => checkTags(parseQuery(text))
