/* Rewrites a tree's nodes as links. The compiler vectorises it for each instruction set. */
KERNEL void link_nodes(const Node *__restrict nodes, int32_t count, const Links *links)
{
    int32_t *__restrict columns = links->columns, *__restrict children = links->children;
    double *__restrict thresholds = links->thresholds;
    for (int32_t i = 0; i < count; i++) {
        const int32_t feature = nodes[i].feature, child = nodes[i].child;
        const double threshold = nodes[i].threshold;
        const int waits = (feature < 0) | (threshold <= -LLF_SET_UNIT);
        columns[i] = waits ? 0 : feature >> 1;
        children[i] = waits ? i : child;
        thresholds[i] = waits ? INFINITY : threshold;
    }
}
