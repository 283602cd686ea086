/** AWS's device SDKs add a query to the username, with their version and a custom authorizer's fields, or an empty one. */
export function withoutSdkQuery(username: string): string {
  const start = username.lastIndexOf('?')
  if (start < 0) return username
  const query = username.slice(start + 1)
  return /^$|(^|&)(SDK|x-amz-customauthorizer-name)=/.test(query) ? username.slice(0, start) : username
}
