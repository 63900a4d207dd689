/* Rewrites a tree's nodes as links. The compiler vectorises it for each instruction set. */
TARGET static void NAME(link)(const Node *restrict nodes, int32_t count, const Links *links)
{
    int32_t *restrict columns = links->columns, *restrict children = links->children;
    double *restrict thresholds = links->thresholds;
    for (int32_t i = 0; i < count; i++) {
        const int32_t feature = nodes[i].feature, child = nodes[i].child;
        const double threshold = nodes[i].threshold;
        columns[i] = feature < 0 ? 0 : feature >> 1;
        children[i] = feature < 0 ? i : child;
        thresholds[i] = feature < 0 ? INFINITY : threshold;
    }
}
